"""The Lightning module that trains the receiver's :class:`LearnedSchedule`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_jpnce._core.weights_file import header
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.receiver.joint.initialisations import FIRST
from unfolded_jpnce.receiver.joint_receiver import JointReceiver
from unfolded_jpnce.receiver.propagation.learned_schedule import KIND, LONGEST_TRAINED_TRIAL, LearnedSchedule
from unfolded_jpnce.receiver.propagation.schedule import Start
from unfolded_jpnce.training.fitting import BIT_LOSS, Fitting, limit_frame_gradients
from unfolded_jpnce.training.links import DataBatch

# The share of the steps that train the first trial, which every frame takes. The others train the retries.
_FIRST_TRIAL_SHARE = 0.6
# A trial's LLRs are a little too sure; the loss should not spend the schedule on correcting that.
_LLR_SCALE = 0.8
# A frame's cross-entropy counts by its root above this, so that one lost frame does not steer a step.
_LOSS_FLOOR = 2e-3
# The weight of the later half of the iterations beside the last one. Their gradients are the steadier.
_EARLIER_ITERATIONS = 0.3


class ScheduleModule(Fitting):
    """Trains the receiver's schedule on the cross-entropy of the bits.

    Args:
        hidden_size: Width of the network that adjusts each iteration's values; 0 leaves it out.
        learning_rate: Adam's peak rate; it warms up, then falls along a cosine.
        weights: Fine-tune these: learned, for the shipped ones, or a file.
    """

    def __init__(
        self, hidden_size: int = 32, learning_rate: float = 0.008, weights: str | None = None
    ) -> None:
        super().__init__(learning_rate)
        if weights is None:
            self.schedule = LearnedSchedule(hidden_size)
        else:
            loaded = LearnedSchedule.pretrained() if weights == "learned" else LearnedSchedule.load(weights)
            self.schedule = loaded.requires_grad_(True).train()
        self._receivers: dict[int, JointReceiver] = {}
        limit_frame_gradients(self.schedule)

    def header(self) -> dict[str, Any]:
        return header(self.schedule.settings(), KIND)

    def training_step(self, batch: DataBatch, batch_idx: int) -> Tensor:
        start, place = FIRST, (batch.start_place - _FIRST_TRIAL_SHARE) / (1 - _FIRST_TRIAL_SHARE)
        if place >= 0:
            retries = [start for start in self._receiver(batch).retry_starts() if _is_trained(start.halved())]
            start = retries[int(place * len(retries))] if retries else FIRST
        losses = _bit_losses(self._llrs(batch, start), batch.bits)
        loss = losses[-1] + _EARLIER_ITERATIONS * losses[len(losses) // 2 : -1].mean()
        self.log("training/loss", loss, prog_bar=True, batch_size=len(batch.bits))
        return loss

    def validation_step(self, batch: DataBatch, batch_idx: int) -> None:
        llrs = self._llrs(batch, FIRST)
        scores = {BIT_LOSS: _bit_losses(llrs, batch.bits)[-1], "validation/ber": _bers(llrs, batch)[-1]}
        self.log_dict(scores, prog_bar=True, batch_size=1, sync_dist=True)

    def _llrs(self, batch: DataBatch, start: Start) -> Tensor:
        received = batch.received.to(self.schedule.by_stage.dtype.to_complex())
        return torch.stack(list(self._receiver(batch).round_llrs(received, start)))

    def _receiver(self, batch: DataBatch) -> JointReceiver:
        if batch.link not in self._receivers:
            link = self.trainer.datamodule.links[batch.link]  # type: ignore[attr-defined]
            self._receivers[batch.link] = receiver_for(link, self.schedule)
        return self._receivers[batch.link]


def receiver_for(link: Link, schedule: LearnedSchedule | str) -> JointReceiver:
    return JointReceiver(
        link.only_frame, **link.receiver_settings(), schedule=schedule, check_reference=False
    )


@torch.no_grad()
def ber_by_iteration(
    schedule: LearnedSchedule | str, links: Sequence[Link], batches: Sequence[DataBatch]
) -> Tensor:
    """Of the first trial, with no retries, as the mean over the batches."""
    trials = (
        receiver_for(links[b.link], schedule).round_llrs(b.received.to(torch.complex64)) for b in batches
    )
    return torch.stack(
        [_bers(torch.stack(list(run)), b) for run, b in zip(trials, batches, strict=True)]
    ).mean(0)


def _is_trained(start: Start) -> bool:
    return start.is_learnable and start.schedule.rounds <= LONGEST_TRAINED_TRIAL


def _bit_losses(llrs: Tensor, bits: Tensor) -> Tensor:
    """One for each iteration of ``llrs (iterations, B, num_bits)``."""
    entropy = softplus(_LLR_SCALE * llrs * (1 - 2 * bits.to(llrs.dtype))).mean(-1)
    return (entropy + _LOSS_FLOOR).sqrt().mean(-1)


def _bers(llrs: Tensor, batch: DataBatch) -> Tensor:
    return ((llrs > 0) != batch.bits).to(llrs.dtype).mean((1, 2))
