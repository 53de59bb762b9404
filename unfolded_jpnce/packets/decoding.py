"""From aligned frames to the contents of those that hold."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose
from unfolded_jpnce.estimators.estimate import Status
from unfolded_jpnce.packets.framing import SHORTEST_BURST, checked_content
from unfolded_jpnce.packets.modes import Mode, announced_mode
from unfolded_jpnce.radio import preset
from unfolded_jpnce.radio.cleaning import BurstDecoder
from unfolded_jpnce.radio.noise_level import noise_variance
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.synchronisation import AlignedFrames
from unfolded_jpnce.receiver.result import ReceiverResult
from unfolded_jpnce.receiver.unfolded.receiver import UnfoldedReceiver

# A narrow model is quicker, and loses fewer frames. It counts delays from the first path, and has the least
# of these Dopplers that holds those seen with this margin.
_NARROW_LAGS, _NARROW_DOPPLERS, _DOPPLER_MARGIN = (-4, 12), (0.25, 0.5, 0.75, 1.25), 0.1
# An offset and a Doppler cannot be told apart in a few frames.
_WIDE_DOPPLER = 2 * preset.MAX_DOPPLER
# The pilots have no guard, so the denser the constellation, the later the channel is good enough for it.
_LEAST_LAYERS, _LAYERS_PER_BIT = 20, 5
# A burst that loses a smaller share of its frames is not worth cleaning.
_BEARABLE_LOSS = 0.02


@dataclass(frozen=True)
class Decoded:
    """Each frame's content or ``None``; and at each antenna its noise, and whether it held a signal."""

    contents: list[bytes | None]
    noise_variance: np.ndarray
    usable: np.ndarray


class FrameDecoder:
    """For one stream. Frames that the narrow model loses are tried with the whole of the ranges."""

    def __init__(self, search: Search, like: Tensor, num_antennas: int) -> None:
        self._bursts = BurstDecoder(search, like, num_antennas, track=False, bearable_loss=_BEARABLE_LOSS)
        self._device = like.device

    @torch.no_grad()
    def __call__(self, mode: Mode, frames: AlignedFrames) -> Decoded:
        bursts, seen = self._bursts, frames.offset.spread + _DOPPLER_MARGIN
        narrow = self._receiver(mode, next((d for d in _NARROW_DOPPLERS if d >= seen), _NARROW_DOPPLERS[-1]))
        ((cleaned, result),) = bursts.decode(narrow, [replace(frames, received=frames.from_first_path)])
        contents = _contents(result)
        noise = noise_variance(narrow, bursts.as_tensor(cleaned.received), result, frames.offset)
        if lost := [row for row, content in enumerate(contents) if content is None]:
            # A burst in another mode may have begun on the same timing.
            mode = announced_mode(frames.received[lost]) if len(lost) >= SHORTEST_BURST else mode
            again = self._receiver(mode, _WIDE_DOPPLER)(bursts.as_tensor(frames.received[lost]))
            noise[lost] = choose(again.reliable, again.channel.noise_variance, noise[lost])
            for row, content in zip(lost, _contents(again), strict=True):
                contents[row] = content
        usable = result.channel.status < Status.NO_SIGNAL
        return Decoded(contents, noise.numpy(force=True), usable.numpy(force=True))

    def _receiver(self, mode: Mode, doppler: float) -> UnfoldedReceiver:
        ranges = self._bursts.search.ranges(doppler)
        if doppler != _WIDE_DOPPLER:
            ranges.update(max_delay=preset.MAX_DELAY, lags=_NARROW_LAGS)
        return _built(mode, self._device, num_antennas=self._bursts.num_antennas, **ranges)


@functools.lru_cache(16)
def _built(mode: Mode, device: torch.device, **options: Any) -> UnfoldedReceiver:
    layers = max(_LEAST_LAYERS, _LAYERS_PER_BIT * mode.code.bits_per_symbol)
    # The other model stands in for a retry.
    receiver = UnfoldedReceiver(mode.frame, **options, code=mode.code, num_layers=layers, max_retries=0)
    return receiver.to(device)


def _contents(result: ReceiverResult) -> list[bytes | None]:
    assert result.message is not None
    frames = np.packbits(result.message.numpy(force=True), -1)
    return [
        checked_content(frame.tobytes()) if holds else None
        for frame, holds in zip(frames, result.reliable.tolist(), strict=True)
    ]
