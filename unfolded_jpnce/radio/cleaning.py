"""Decoding bursts, and decoding them again without the DC, tones and IQ image that their residual shows."""

import math
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, in_chunks, map_tensors, select
from unfolded_jpnce.estimators.estimate import Status
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.radio.filters import Samples
from unfolded_jpnce.radio.impairments import image_amplitude, mirror_image, residual_tones
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.synchronisation import AlignedFrames
from unfolded_jpnce.receiver.joint_receiver import JointReceiver
from unfolded_jpnce.receiver.result import ReceiverResult
from unfolded_jpnce.receiver.unfolded.receiver import UnfoldedReceiver

# The channel's fit absorbs part of a tone, so it takes a few decodings to see all of it.
_MOST_CLEANINGS = 6
# A burst is decoded again if cleaning takes this share off its residual, and it expects this many wrong bits.
_LEAST_CLEANED, _LEAST_EXPECTED_ERRORS = 0.05, 0.01
# The residual of a block that fails holds its data too.
_LEAST_CLEANED_WITH_DATA = 0.003
# Cleaning goes on while it leaves no more than this share of the expected errors.
_WORTHWHILE = 0.7

FrameReceiver = JointReceiver | UnfoldedReceiver


class BurstDecoder:
    """For one stream. Frames are decoded in the type and on the device of ``like``.

    With a code, a burst is cleaned only if it loses more than a share ``bearable_loss`` of its frames.

    Attributes:
        image: Each antenna's IQ imbalance, as far as it is known ``(A, 1)``.
    """

    def __init__(
        self, search: Search, like: Tensor, num_antennas: int, track: bool, bearable_loss: float = 0
    ) -> None:
        self.search, self._like, self.num_antennas, self.track = search, like, num_antennas, track
        self._bearable_loss = bearable_loss
        self.image = np.zeros((num_antennas, 1), complex)

    def as_tensor(self, values: Samples) -> Tensor:
        """From frames ``(..., A, N)``, as the receiver takes them."""
        return torch.from_numpy(values if self.num_antennas > 1 else values[..., 0, :]).to(self._like)

    def decode(
        self, receiver: FrameReceiver, found: list[AlignedFrames]
    ) -> list[tuple[AlignedFrames, ReceiverResult]]:
        """The frames as they were cleaned, and their results."""
        length, period, image = self.search.length, self.search.period, self.image
        cycles = [frames.offset.value / length for frames in found]
        mirrors = [np.nan_to_num(mirror_image(f.received, c)) for f, c in zip(found, cycles, strict=True)]
        found = [replace(f, received=f.received - image * m) for f, m in zip(found, mirrors, strict=True)]
        results, images = self._decode_all(receiver, dict(enumerate(found))), [image] * len(found)
        bearable = dict.fromkeys(results, math.inf)
        for _ in range(_MOST_CLEANINGS):
            errors = {index: self._expected_errors(results[index]) for index in bearable}
            pending = [index for index in errors if _LEAST_EXPECTED_ERRORS < errors[index] < bearable[index]]
            residuals = {
                index: self._residual(receiver.frame, found[index], results[index]) for index in pending
            }
            # A residual still holds the part of the image that its frames were not rid of.
            image = image + image_amplitude(
                (
                    residual + (images[index] - image) * mirrors[index],
                    mirrors[index],
                    weights * _is_decided(results[index]),
                )
                for index, (residual, weights) in residuals.items()
            )
            bearable = {}
            for index, (residual, weights) in residuals.items():
                extra = (image - images[index]) * mirrors[index]
                extra = extra + residual_tones(residual - extra, weights, cycles[index], period)
                before, after = (np.sum(weights * np.abs(r) ** 2) for r in (residual, residual - extra))
                least = _LEAST_CLEANED if results[index].checks_hold is None else _LEAST_CLEANED_WITH_DATA
                if after < (1 - least) * before:
                    found[index] = replace(found[index], received=found[index].received - extra)
                    images[index], bearable[index] = image, _WORTHWHILE * errors[index]
            results.update(self._decode_all(receiver, {index: found[index] for index in bearable}))
        self.image = image
        return [(frames, results[index]) for index, frames in enumerate(found)]

    def _expected_errors(self, result: ReceiverResult) -> float:
        if result.checks_hold is not None and (~result.checks_hold).float().mean() <= self._bearable_loss:
            return 0.0
        return float(result.expected_ber.sum()) * result.bits.shape[-1]

    def _decode_all(
        self, receiver: FrameReceiver, found: dict[int, AlignedFrames]
    ) -> dict[int, ReceiverResult]:
        """Bursts of one length share a call, and so its overhead."""

        def count(index: int) -> int:
            return len(found[index].starts)

        results = {}
        for _, group in groupby(sorted(found, key=count), count):
            indices = list(group)
            received = self.as_tensor(np.stack([found[index].received for index in indices]))
            result = (
                receiver.track(received)
                if self.track and isinstance(receiver, JointReceiver)
                else receiver(received)
            )
            results.update({index: map_tensors(itemgetter(row), result) for row, index in enumerate(indices)})
        return results

    def _residual(
        self, frame: Frame, frames: AlignedFrames, result: ReceiverResult
    ) -> tuple[Samples, np.ndarray]:
        """What the decoded frames leave, and one over its power for each."""
        sent, shape = frame.modulate(result.bits, self._like.dtype), frames.received.shape
        if result.checks_hold is not None:
            # Wrong bits would take up most of a tone, where the data themselves only add noise.
            sent = choose(
                result.checks_hold, sent, frame.pilot_signal(sent.dtype, sent.device).expand_as(sent)
            )
        sent = sent if self.num_antennas == 1 else sent.unsqueeze(1)
        # A few frames at a time: a diffuse channel has a thousand paths.
        fitted = in_chunks(
            lambda rows: select(result.channel, rows).apply(sent[rows]), len(sent), 8 // self.num_antennas
        )
        usable = (result.channel.status < Status.NO_SIGNAL).numpy(force=True).reshape(*shape[:2], 1)
        residual = np.where(usable, frames.received - fitted.numpy(force=True).reshape(shape), 0)
        power = np.mean(np.abs(residual) ** 2, -1, keepdims=True)
        return residual, np.divide(1, power, out=np.zeros_like(power), where=power > 0)


def _is_decided(result: ReceiverResult) -> np.ndarray | bool:
    """Whether each frame's residual is without its data ``(T, 1, 1)``."""
    return result.checks_hold is None or result.checks_hold.numpy(force=True)[:, None, None]
