"""What a sweep measures on one method's answers to a chunk of frames."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status, TapEstimate
from unfolded_jpnce.evaluation.tally import Tally
from unfolded_jpnce.link.channel import Channel, squared_error
from unfolded_jpnce.link.simulation import Transmission

Record = dict[str, Any]


@dataclass(frozen=True)
class Answer:
    """What a method gives; each part that is there is scored.

    Attributes:
        channel: Its estimate of the channel.
        error: ``‖Ĥ − H‖²`` itself ``(B,)``, for a bound.
        phase: Its estimate of the phase noise ``(B, N)``.
        bits: ``(B, num_bits)``.
    """

    channel: Channel | None = None
    error: Tensor | None = None
    phase: Tensor | None = None
    bits: Tensor | None = None


def scores(answer: Answer, sent: Transmission) -> Record:
    """A tally for each metric, and the number of failed frames."""
    truth, tallies = sent.channel, {}
    failed = torch.zeros_like(sent.noise_variance, dtype=torch.bool)
    error = answer.error if answer.channel is None else squared_error(answer.channel, truth)
    if error is not None:
        failed = ~error.isfinite()
        if isinstance(answer.channel, ChannelEstimate | TapEstimate):
            failed = failed | (answer.channel.status >= Status.NO_SIGNAL)
        # A failed frame is never left out: it counts as an estimate of zero.
        tallies["nmse"] = Tally.of(torch.where(failed, truth.energy(), error), truth.energy())
    if answer.phase is not None:
        phase_error = answer.phase.masked_fill(failed.unsqueeze(-1), 0) - truth.phase
        tallies["phase_raw"] = Tally.of(phase_error.square().mean(-1), 1.0)
        tallies["phase"] = Tally.of(_detrended(phase_error).square().mean(-1), 1.0)
    if answer.bits is not None:
        tallies["ber"] = Tally.of((answer.bits != sent.bits).sum(-1), sent.bits.shape[-1])
    return {"failed": int(failed.sum()), "tallies": {name: list(tally) for name, tally in tallies.items()}}


def _detrended(phase: Tensor) -> Tensor:
    """Without its offset and slope, which trade against the gains and the Dopplers."""
    time = torch.linspace(-1, 1, phase.shape[-1], dtype=phase.dtype, device=phase.device)
    return phase - phase.mean(-1, keepdim=True) - time * (phase @ time).unsqueeze(-1) / (time @ time)
