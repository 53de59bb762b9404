"""What a sweep measures on one method's answers to a chunk of frames."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import map_tensors
from unfolded_jpnce._core.numerics import detrended
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status, TapEstimate
from unfolded_jpnce.evaluation.tally import Tally
from unfolded_jpnce.link.channel import Channel, squared_error
from unfolded_jpnce.link.simulation import Transmission
from unfolded_jpnce.receiver.result import Detection

Record = dict[str, Any]
# A frame with more than this share of wrong bits is lost: beyond what a high-rate code corrects.
LOST_BER = 0.05


@dataclass(frozen=True)
class Answer:
    """What a method gives; each part that is there is scored.

    Attributes:
        channel: Its estimate of the channel.
        error: ``‖Ĥ − H‖²`` itself ``(B,)``, for a bound.
        phase: Its estimate of the phase noise ``(B, N)``.
        detection: Its bits, and what it expects of them.
    """

    channel: Channel | None = None
    error: Tensor | None = None
    phase: Tensor | None = None
    detection: Detection | None = None


def scores(answer: Answer, sent: Transmission) -> Record:
    """A tally for each metric, the number of failed frames, and for bits how honest the method was."""
    truth, tallies = sent.channel, {}
    failed = torch.zeros_like(truth.phase[..., 0], dtype=torch.bool)
    error = answer.error if answer.channel is None else squared_error(answer.channel, truth)
    if error is not None:
        failed = ~error.isfinite()
        if isinstance(answer.channel, ChannelEstimate | TapEstimate):
            failed = failed | (answer.channel.status >= Status.NO_SIGNAL)
        # A failed frame is never left out: it counts as an estimate of zero.
        tallies["nmse"] = Tally.of(
            *map(_by_frame, (torch.where(failed, truth.energy(), error), truth.energy()))
        )
    if answer.phase is not None:
        phase_error = answer.phase.masked_fill(failed.unsqueeze(-1), 0) - truth.phase
        tallies["phase_raw"] = Tally.of(phase_error.square().flatten(1).mean(-1), 1.0)
        tallies["phase"] = Tally.of(detrended(phase_error).square().flatten(1).mean(-1), 1.0)
    record: Record = {"failed": int(_by_frame(failed).count_nonzero())}
    if answer.detection is not None:
        errors = (answer.detection.bits != sent.bits).sum(-1)
        tallies["ber"] = Tally.of(_by_frame(errors), sent.bits[0].numel())
        record["honesty"] = _honesty(answer.detection, errors)
    return {**record, "tallies": {name: list(tally) for name, tally in tallies.items()}}


def stream_scores(answer: Answer, sent: Transmission, streams: list[int]) -> Record:
    """:func:`scores` of some of a link's streams."""

    def chosen(part: Tensor) -> Tensor:
        return part[:, streams]

    truth = replace(sent, bits=chosen(sent.bits), channel=map_tensors(chosen, sent.channel))
    return scores(map_tensors(chosen, answer), truth)


def _by_frame(values: Tensor) -> Tensor:
    """Summed over antennas and streams: they err together, so the frame stays the unit of an interval."""
    return values.reshape(len(values), -1).sum(-1)


def _honesty(detection: Detection, errors: Tensor) -> dict[str, float]:
    """Sums over the frames, under the names of the results' columns."""
    lost, clean, flagged = errors > LOST_BER * detection.bits.shape[-1], errors == 0, ~detection.reliable
    return {
        "expected_ber": math.fsum(detection.expected_ber.view(len(errors), -1).mean(1).tolist()),
        "lost_frames": int(lost.sum()),
        "lost_unreliable": int((lost & flagged).sum()),
        "clean_frames": int(clean.sum()),
        "clean_unreliable": int((clean & flagged).sum()),
    }
