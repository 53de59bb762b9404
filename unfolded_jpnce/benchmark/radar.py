"""The time that a radar takes for a burst, as its frames grow."""

import statistics
import time
from collections.abc import Sequence

import torch

from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.sensing.matched_filter import MatchedFilterRadar
from unfolded_jpnce.sensing.radar import Radar
from unfolded_jpnce.sensing.scene import Scene

LENGTH, NUM_TARGETS = 128, 20
_MAX_DELAY, _MAX_DOPPLER = 24, 2


def seconds_per_burst(
    counts: Sequence[int], repeats: int, device: torch.device
) -> dict[tuple[str, int], float]:
    """By radar and frames, for targets from 25 to −10 dB a sample. The median of repeats that take turns."""
    frame, generator = (
        Frame(LENGTH, None, None, (0,), 1.0, prefix_length=32),
        torch.Generator().manual_seed(0),
    )
    delays, dopplers = torch.rand(2, NUM_TARGETS, generator=generator)
    targets = (_MAX_DELAY * delays).tolist(), (_MAX_DOPPLER * (2 * dopplers - 1)).tolist()
    gains_db, ranges = torch.linspace(0, -35, NUM_TARGETS).tolist(), (frame, _MAX_DELAY, _MAX_DOPPLER)
    radars = {
        "Radar": Radar(*ranges),
        "own oscillator": Radar(*ranges, own_oscillator=True),
        "static clutter": Radar(*ranges, static_clutter=True),
        "matched filter": MatchedFilterRadar(*ranges),
    }
    times: dict[tuple[str, int], list[float]] = {}
    for _ in range(repeats):
        for count in counts:
            for name, radar in radars.items():
                scene = Scene(frame, *targets, gains_db, count, radar.geometry.own_oscillator)
                echoes, start = (
                    scene.simulate(1, 25, 1e-4, generator=generator).to(device),
                    time.perf_counter(),
                )
                radar(echoes.received, echoes.sent).num_targets.cpu()
                times.setdefault((name, count), []).append(time.perf_counter() - start)
    return {key: statistics.median(taken) for key, taken in times.items()}
