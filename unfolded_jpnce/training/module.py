"""The Lightning module that trains :class:`UnfoldedJPNCE`."""

import math
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from unfolded_jpnce._core.checks import check_positive
from unfolded_jpnce._core.weights_file import HEADER_KEY, header
from unfolded_jpnce.estimators.unfolded import UnfoldedJPNCE
from unfolded_jpnce.link.channel import squared_error
from unfolded_jpnce.sbl.control import Control
from unfolded_jpnce.training.data import Batch

VALIDATION_METRIC = "validation/nmse_db"

# The loss is linear in a frame's error up to this multiple of its bound, as the NMSE is, and
# logarithmic beyond, so that one lost frame does not steer a step.
_LOSS_KNEE = 5.0
# In multiples of the 80th percentile of a batch, which ordinary frames stay well within.
_FRAME_GRADIENT_LIMIT = 5.0
# Adam's first steps rest on a poor estimate of the gradients' size.
_WARM_UP_STEPS = 20
# Without decay, weights that the loss ignores drift until they meet a cliff.
_WEIGHT_DECAY = 0.2
# Of the peak rate, so that the last epoch still learns.
_FINAL_RATE_SHARE = 0.02


class UnfoldingModule(LightningModule):
    """Trains the unfolded estimator towards the Cramér-Rao bound.

    Args:
        grid: The frame size and search ranges; the command line takes them from the data.
        num_layers: The number of unfolded iterations.
        phase_rank: The number of Wiener modes in the phase; null is all of them.
        hidden_size: Width of the networks that adjust each layer's values; 0 leaves them out.
        learning_rate: Adam's peak rate; it warms up, then falls along a cosine.
    """

    def __init__(
        self,
        grid: dict[str, Any] | None = None,
        num_layers: int = 10,
        phase_rank: int | None = None,
        hidden_size: int = 16,
        learning_rate: float = 0.005,
    ) -> None:
        super().__init__()
        self.estimator = UnfoldedJPNCE(
            **(grid or {}), num_layers=num_layers, phase_rank=phase_rank, hidden_size=hidden_size
        )
        self.learning_rate = check_positive("learning_rate", learning_rate)
        self.skipped_steps = 0
        for module in self.estimator.modules():
            if isinstance(module, Control):
                module.register_forward_hook(_limit_frame_gradients)

    def errors(self, batch: Batch) -> Tensor:
        """``‖Ĥ − H‖²`` for each frame."""
        sent = batch.sent
        *_, channel = self.estimator.layer_channels(
            sent.received, sent.reference, batch.phase_noise_variance, last_only=True
        )
        return squared_error(channel, sent.channel)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        batch = batch.like(self.estimator.initial.offset)
        errors = self.errors(batch)
        if batch.bound is None:
            loss = (errors / batch.sent.channel.energy()).log().mean()
        else:
            loss = (errors / batch.bound + _LOSS_KNEE).log().mean()
        self.log("training/loss", loss, prog_bar=True, batch_size=len(errors))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # The gradients are already averaged over the processes, so all of them decide alike.
        norm = torch.nn.utils.get_total_norm([p.grad for p in self.parameters() if p.grad is not None])
        if norm.isfinite():
            self.log("training/gradient_norm", norm, batch_size=1)
        else:
            self.skipped_steps += 1
            optimizer.zero_grad(set_to_none=True)
        self.log("training/skipped_steps", float(self.skipped_steps), batch_size=1)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        batch = batch.like(self.estimator.initial.offset)
        nmse = 10 * (self.errors(batch).sum() / batch.sent.channel.energy().sum()).log10()
        self.log(VALIDATION_METRIC, nmse, prog_bar=True, batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.AdamW(
            self.parameters(), self.learning_rate, (0.9, 0.99), weight_decay=_WEIGHT_DECAY
        )
        total = max(1, self.trainer.estimated_stepping_batches)

        def share(step: int) -> float:
            cosine = (1 + math.cos(math.pi * min(1, step / total))) / 2
            return min(1, (step + 1) / _WARM_UP_STEPS) * max(cosine, _FINAL_RATE_SHARE)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[HEADER_KEY] = {**header(self.estimator.settings()), "skipped_steps": self.skipped_steps}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint[HEADER_KEY]
        for name, value in self.estimator.settings().items():
            if saved["settings"].get(name) != value:
                raise ValueError(
                    f"the checkpoint has {name}={saved['settings'].get(name)} but this run has {value}; "
                    "resume with the config.yaml that lies beside it"
                )
        self.skipped_steps = saved["skipped_steps"]


def _limit_frame_gradients(module: torch.nn.Module, inputs: object, values: tuple[Tensor, ...]) -> None:
    """Clip each frame's gradient against the others'.

    Now and then ten layers amplify one frame's gradient a thousandfold. Clipping only the sum
    would turn the whole step in that frame's direction.
    """

    def clip(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        norms = gradient.norm(dim=-1, keepdim=True)
        limit = _FRAME_GRADIENT_LIMIT * norms.nanquantile(0.8)
        return gradient * torch.where(norms > limit, limit / norms, 1)

    for value in values:
        if value.requires_grad:
            value.register_hook(clip)
