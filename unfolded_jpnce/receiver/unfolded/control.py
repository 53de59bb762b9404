"""The learned part of the receiver: a small recurrent network that sets every step's constants."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.numerics import average, total, total_energy
from unfolded_jpnce.layers.control import Knob
from unfolded_jpnce.receiver.unfolded.model import LinkModel
from unfolded_jpnce.receiver.unfolded.state import State

Controls = Mapping[str, Tensor]

_NUM_FEATURES = 27
# The last features are 0 where there is one stream.
STREAM_FEATURES = slice(_NUM_FEATURES - 4, _NUM_FEATURES)
# Logarithms of variances span about ten nepers.
_LOG_SCALE = 0.3


class Controller(nn.Module):
    """Reads features of the state that have no scale, and gives each knob's value ``(B, U)``.

    It is a gated recurrent unit, so one set of weights serves any depth and every stream. A tanh keeps each
    knob in its range, and all start at their centres. With a ``hidden_size`` of 0 the knobs are learned
    constants: one set for the first layer, and one for all the others.
    """

    def __init__(self, knobs: Sequence[Knob], hidden_size: int) -> None:
        super().__init__()
        self.names = [knob.name for knob in knobs]
        self.spans: Tensor
        self.is_factor: Tensor
        self.register_buffer("spans", torch.tensor([knob.span for knob in knobs]), persistent=False)
        self.register_buffer("is_factor", torch.tensor([knob.factor for knob in knobs]), persistent=False)
        self.offsets = nn.Parameter(torch.zeros(2, len(knobs)))
        self.network = RecurrentUnit(len(knobs), hidden_size) if hidden_size else None

    def forward(self, model: LinkModel, state: State, own: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The knobs ``(B, U, knobs)``, and the new memory. A frame may have its ``own`` offsets."""
        offsets, memory = self.offsets.to(state.depth), state.memory
        usual = offsets[0] if own is None else own.unsqueeze(1)
        raw = usual + (state.depth == 0).expand(memory.shape[:2]).unsqueeze(-1) * offsets[1]
        if self.network is not None:
            change, memory = self.network(_features(model, state), memory)
            raw = raw + change
        spans = self.spans.to(raw)
        bounded = spans * (raw / spans).tanh()
        return torch.where(self.is_factor.to(raw.device), bounded.exp(), bounded), memory

    def named(self, values: Tensor) -> Controls:
        return dict(zip(self.names, values.unbind(-1), strict=True))


def over_streams(values: Tensor) -> Tensor:
    """For a knob of what the streams share: their mean, from ``(B, U)`` to ``(B, 1)``."""
    return average(values, 1).unsqueeze(1)


class Dense(nn.Linear):
    """A linear layer that follows its input's precision and device."""

    def forward(self, features: Tensor) -> Tensor:
        return nn.functional.linear(features, self.weight.to(features), self.bias.to(features))

    def zeroed(self) -> "Dense":
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        return self


class RecurrentUnit(nn.Module):
    def __init__(self, num_knobs: int, hidden_size: int) -> None:
        super().__init__()
        self.inputs = Dense(_NUM_FEATURES + hidden_size, 2 * hidden_size)
        self.update = Dense(2 * hidden_size, 2 * hidden_size)
        self.output = Dense(3 * hidden_size, num_knobs).zeroed()

    def forward(self, features: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        activity = nn.functional.silu(self.inputs(torch.cat((features, memory), -1)))
        gate, target = self.update(activity).chunk(2, -1)
        memory = memory.lerp(target.tanh(), gate.sigmoid())
        # The many units together would otherwise move a knob far faster than its offset.
        return self.output(torch.cat((activity, memory), -1)) / 2, memory


def _features(model: LinkModel, state: State) -> Tensor:
    """``(B, U, features)``. Powers are in units of the stream's own."""
    channel, symbols, bits, misfits = state.channel, state.symbols, state.bits, state.misfits
    error, phase, strength = average(channel.error, 1), state.phase, channel.strength
    failing = torch.ones_like(error) if bits.decoding is None else average(bits.decoding.unsatisfied, -1)
    site_variance = average(symbols.site_variance, -1)
    interference = total(strength * site_variance, 1).unsqueeze(1) / strength - site_variance
    levels = (
        state.noise_variance.amin(1, keepdim=True) / strength,
        error / strength,
        site_variance,
        average(symbols.variance, -1) + 1e-4,
        1 / symbols.cavity_variance.reciprocal().mean(-1),
        average(total_energy(channel.last_step), 1) / error + 1e-3,
        average(channel.determination.sum((3, 4)), 1) * (10 / model.length) + 1e-2,
        phase.variance * (30 * model.length) + 1e-2,
        phase.freedom * (30 / model.length) + 1e-2,
        10 * failing + 1e-1,
        10 * bits.flips + 1e-2,
    )
    gain = (average(total_energy(channel.mean), 1) + error) / strength
    of_antennas = (average(part, 1).unsqueeze(1) for part in (misfits.samples, misfits.quiet_bins))
    columns = (
        _LOG_SCALE * _side_by_side(levels).clamp_min(1e-6).log(),
        (2 * _side_by_side((*of_antennas, misfits.symbols, gain)).log()).asinh(),
        *(part.expand_as(error).unsqueeze(-1) for part in (2 / (1 + state.depth), phase.is_unknown)),
        state.link,
        _LOG_SCALE * _side_by_side((strength, 1 + 30 * interference)).log(),
    )
    return torch.cat(columns, -1)


def _side_by_side(columns: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*columns), -1)
