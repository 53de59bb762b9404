"""The Lightning module that trains :class:`UnfoldedReceiver`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from unfolded_jpnce._core.batching import select
from unfolded_jpnce._core.limits import check_iterations
from unfolded_jpnce.receiver.unfolded.control import STREAM_FEATURES
from unfolded_jpnce.receiver.unfolded.layer import Layer
from unfolded_jpnce.receiver.unfolded.receiver import UnfoldedReceiver
from unfolded_jpnce.receiver.unfolded.state import State
from unfolded_jpnce.receiver.unfolded.weights import Coverage, load_layer, weights_header
from unfolded_jpnce.training.coded_frames import CodedBatch, CodedFrames
from unfolded_jpnce.training.fitting import BIT_LOSS, Fitting
from unfolded_jpnce.training.random_links import CodedLink

# A frame's cross-entropy counts by its logarithm above this, so that lost frames do not steer a step.
_LOSS_FLOOR = 0.01
# Of the squared error of log σ² beside it, and the drift in a frame below which σ² does not count [rad²].
_VARIANCE_WEIGHT, _LEAST_DRIFT = 0.03, 0.01
# Every third step runs up to this many layers without gradients first, to learn the depths of hard frames.
_DEEP_EVERY, _MOST_SKIPPED = 3, 12
# The quantile of a batch to which each frame's gradient is held. It lies among the frames that have errors.
_GRADIENT_QUANTILE = 0.88
# The standard deviation of an offset's perturbation, as a share of its knob's span, and at most.
_PERTURBATION_SHARE, _LARGEST_PERTURBATION = 0.03, 0.06


class ReceiverModule(Fitting):
    """Trains the unfolded receiver through its decoder, on the cross-entropy of the bits after each layer.

    Args:
        num_layers: The layers that a step differentiates. The weights serve any depth.
        hidden_size: Width of the networks; 0 learns constants alone.
        learning_rate: Adam's peak rate; it warms up, then falls along a cosine.
        weights: Fine-tune these: default, for the shipped ones, or a file.
        evolution: Tune only each control's offset, by evolution strategies and not by backpropagation.
    """

    def __init__(
        self,
        num_layers: int = 10,
        hidden_size: int = 32,
        learning_rate: float = 0.005,
        weights: str | None = None,
        evolution: bool = False,
    ) -> None:
        super().__init__(learning_rate)
        self.num_layers, self.evolution = check_iterations("num_layers", num_layers), evolution
        # Checkpoints name the weights by their kind.
        self.receiver, self.trained_for = (
            (Layer(hidden_size), None) if weights is None else load_layer(weights)
        )
        self.receiver.requires_grad_().train()
        self._receivers: dict[int, UnfoldedReceiver] = {}
        control, prior = self.receiver.control, self.receiver.prior
        for module in filter(None, (control.network, prior.hidden)):
            module.register_forward_pre_hook(_with_features_detached)
        for module in filter(None, (control, prior.output)):
            module.register_forward_hook(_clip_when_differentiated)

    @property
    def _data(self) -> CodedFrames:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def setup(self, stage: str) -> None:
        links = [self._receiver(index).coverage for index in range(self._data.num_links)]
        most = self._data.phase_noise_variance[1]
        links = [replace(link, drift=most * link.most_subcarriers) for link in links]
        # One stream is as well served as before.
        earlier = [self.trained_for] if self._data.streams_only and self.trained_for else []
        self.trained_for = Coverage.of_all(links + earlier)

    def on_fit_start(self) -> None:
        if self._data.streams_only and (self.evolution or self.receiver.control.network is None):
            raise ValueError("streams_only trains the network, so it needs a hidden_size and no evolution")

    def on_after_backward(self) -> None:
        network = self.receiver.control.network
        if not self._data.streams_only or network is None or network.inputs.weight.grad is None:
            return
        kept = network.inputs.weight.grad[:, STREAM_FEATURES].clone()
        self.zero_grad(set_to_none=False)
        network.inputs.weight.grad[:, STREAM_FEATURES] = kept

    def header(self) -> dict[str, Any]:
        return weights_header(self.receiver, self.trained_for)

    def training_step(self, batch: CodedBatch, batch_idx: int) -> Tensor:
        turn, place = divmod(batch_idx, _DEEP_EVERY)
        skipped = 0 if place < _DEEP_EVERY - 1 else 1 + 5 * turn % _MOST_SKIPPED
        loss = self._perturbed_loss(batch) if self.evolution else self._losses(batch, skipped).mean()
        self.log("training/loss", loss, prog_bar=True, batch_size=len(batch.bits))
        # Processes wait for each other's gradient of every weight, even where no frame is left.
        return loss + sum(0 * weight.sum() for weight in self.parameters())

    def validation_step(self, batch: CodedBatch, batch_idx: int) -> None:
        self.log(BIT_LOSS, self._losses(batch, 0).mean(), prog_bar=True, batch_size=1, sync_dist=True)

    def _perturbed_loss(self, batch: CodedBatch) -> Tensor:
        """Its gradient is estimated from two runs of each frame, with opposite changes of the offsets.

        That is noisy, but unlike backpropagation here it is neither clipped nor cut off at the features.
        """
        control, generator = self.receiver.control, torch.Generator().manual_seed(self.global_step)
        usual = control.offsets[0]
        deviation = (_PERTURBATION_SHARE * control.spans).clamp_max(_LARGEST_PERTURBATION)
        draws = torch.randn(len(batch.bits), len(usual), generator=generator, device="cpu").to(usual)
        with torch.no_grad():
            more, less = (self._losses(batch, 0, usual + sign * deviation * draws) for sign in (1, -1))
        slope = ((more - less) / 2) @ draws / (len(draws) * deviation)
        return ((more + less) / 2).mean() + slope @ (usual - usual.detach())

    def _losses(self, batch: CodedBatch, skipped: int, offsets: Tensor | None = None) -> Tensor:
        """Of each frame. Later layers weigh more, and a stream that has been decoded adds nothing."""
        like = self.receiver.control.offsets
        batch = replace(batch, received=batch.received.to(like.dtype.to_complex()))
        states = each_layer(self._receiver(batch.link), batch, skipped, self.num_layers, offsets)
        total = like.new_zeros(len(batch.bits))
        counted = torch.ones_like(batch.bits[..., 0], dtype=torch.bool)
        for depth, (state, rows) in enumerate(states, 1):
            entropy = softplus(state.bits.llr * (1 - 2.0 * batch.bits[rows])).mean(-1)
            losses = (entropy / _LOSS_FLOOR).log1p() + _VARIANCE_WEIGHT * _variance_errors(
                state, batch.variance[rows]
            )
            total = total.index_add(0, rows, depth * (losses.nan_to_num(0, 0, 0) * counted[rows]).mean(1))
            counted = counted.index_put((rows,), ~state.bits.decoded)
        return total / (self.num_layers * (self.num_layers + 1) / 2)

    def _receiver(self, index: int) -> UnfoldedReceiver:
        if index not in self._receivers:
            self._receivers[index] = receiver_for(self._data.link(index), self.receiver)
        return self._receivers[index]


def receiver_for(coded: CodedLink, layer: Layer) -> UnfoldedReceiver:
    return UnfoldedReceiver(
        coded.link.frame, **coded.link.receiver_settings(), code=coded.code, weights=layer
    )


def each_layer(
    receiver: UnfoldedReceiver,
    batch: CodedBatch,
    skipped: int,
    num_layers: int,
    offsets: Tensor | None = None,
) -> Iterator[tuple[State, Tensor]]:
    """The state after each layer but the ``skipped`` first, and the rows of the batch that it still holds.

    ``offsets (B, knobs)`` are each frame's own, in place of the controller's.
    """
    frames = batch.received.view(len(batch.bits), receiver.num_antennas, -1)
    state = receiver.first_state(frames, variance=batch.told_variance)
    rows = torch.arange(len(frames), device=frames.device)
    for depth in range(skipped + num_layers):
        with torch.set_grad_enabled(torch.is_grad_enabled() and depth >= skipped):
            state = receiver.next_state(state, None if offsets is None else offsets[rows])
        if depth >= skipped:
            yield state, rows
        # Bits without a code may settle wrongly, and that must go on counting.
        if receiver.code is not None:
            (left,) = (~state.done).nonzero(as_tuple=True)
            if len(left) == 0:
                return
            if len(left) < len(rows):
                state, rows = select(state, left), rows[left]


def _variance_errors(state: State, truth: Tensor) -> Tensor:
    """Of the layers' σ². The bits alone would take any multiple of it."""
    found, least, truth = state.phase.variance, _LEAST_DRIFT / state.received.shape[-1], truth.unsqueeze(-1)
    return ((found + least) / (truth.nan_to_num().to(found) + least)).log().square() * truth.isfinite()


def _with_features_detached(module: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """The features only steer. A gradient through them would loop back at every layer, and explode."""
    return inputs[0].detach(), *inputs[1:]


def _clip_when_differentiated(module: nn.Module, inputs: object, output: Tensor | tuple[Tensor, ...]) -> None:
    values = output if isinstance(output, Tensor) else output[0]
    if values.requires_grad:
        values.register_hook(_clipped)


def _clipped(gradient: Tensor) -> Tensor:
    """Each frame's against the others'. Near its threshold a frame's gradient grows a thousandfold."""
    rows = gradient.nan_to_num(0, 0, 0).flatten(1)
    norms = rows.norm(dim=1, keepdim=True)
    limit = norms.quantile(_GRADIENT_QUANTILE)
    return (rows * torch.where(norms > limit, limit / norms, 1)).view_as(gradient)
