"""The time that each detector takes with the true channel, as the frames grow."""

import statistics
import time
from collections.abc import Sequence

import torch

from unfolded_jpnce.evaluation.detectors import DETECTORS, DetectorEntry
from unfolded_jpnce.link.design import design_frame
from unfolded_jpnce.link.fading import JakesChannel
from unfolded_jpnce.link.simulation import Link

CHANNEL, SNR_DB = JakesChannel(4, 8, 2), 13.0
# Beyond this a frame takes the detectors that hold a matrix many seconds.
_LONGEST_DENSE = 1024


@torch.no_grad()
def seconds_per_sample(
    sizes: Sequence[int], samples: int, repeats: int, like: torch.Tensor
) -> dict[tuple[str, int], float]:
    """By detector and N, for calls on that many ``samples``. The median of repeats that take turns."""
    times: dict[tuple[str, int], list[float]] = {}
    # The first round compiles, and is left out.
    for _ in range(repeats + 1):
        for size in sizes:
            link = Link(design_frame(size, CHANNEL.max_delay, CHANNEL.max_doppler), CHANNEL)
            generator = torch.Generator().manual_seed(0)
            sent = link.simulate(max(1, samples // size), SNR_DB, generator=generator, data=True).to(like)
            for name in DETECTORS if size <= _LONGEST_DENSE else ("oamp",):
                detector, start = DetectorEntry.parse(name).build(link, like.device), time.perf_counter()
                detector(sent.received, sent.channel, sent.noise_variance).bits.cpu()
                times.setdefault((name, size), []).append(
                    (time.perf_counter() - start) / sent.received.numel()
                )
    return {key: statistics.median(taken[1:]) for key, taken in times.items()}
