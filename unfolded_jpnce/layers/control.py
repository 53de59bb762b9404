"""The learned values that turn an iteration's constants into parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.checks import check_integer

# Far beyond any useful network; it keeps a damaged header from asking for all the memory.
MAX_HIDDEN_SIZE = 1024


@dataclass(frozen=True)
class Knob:
    """A value within ``±span`` of 0, or with ``factor`` within ``exp(±span)`` of 1.

    At the centre of its range a knob leaves the classical iteration as it is.
    """

    name: str
    span: float
    factor: bool = False


class Control(nn.Module):
    """A layer's knobs: one learned offset each, and a small network that adjusts them.

    A tanh keeps each knob in range, so no clamp stops its gradient. All start at their centres.
    """

    def __init__(self, knobs: Sequence[Knob], num_features: int = 0, hidden_size: int = 0) -> None:
        super().__init__()
        self.knobs = tuple(knobs)
        self.offset = nn.Parameter(torch.zeros(len(knobs)))
        self.hidden = self.output = None
        if check_integer("hidden_size", hidden_size, 0, MAX_HIDDEN_SIZE):
            self.hidden = nn.Parameter(torch.randn(num_features + 1, hidden_size) / num_features**0.5)
            self.output = nn.Parameter(torch.zeros(hidden_size, len(knobs)))

    def forward(self, features: Tensor, more_offset: Tensor | None = None) -> tuple[Tensor, ...]:
        """One tensor for each knob, shaped like ``features (F, ...)`` less its first axis."""
        columns = features.flatten(1)
        offset = self.offset if more_offset is None else self.offset + more_offset
        raw = offset.to(features).unsqueeze(-1).expand(-1, columns.shape[1])
        if self.hidden is not None and self.output is not None:
            weights = self.hidden.to(features).T
            activity = nn.functional.silu(weights[:, :1].addmm(weights[:, 1:], columns), inplace=True)
            raw = raw.addmm(self.output.to(features).T, activity, alpha=len(self.output) ** -0.5)
        values = []
        for knob, value in zip(self.knobs, raw.unflatten(1, features.shape[1:]), strict=True):
            # Wide knobs move faster, so that one learning rate suits them all.
            bounded = knob.span * (value / knob.span**0.5).tanh()
            values.append(bounded.exp() if knob.factor else bounded)
        return tuple(values)


def optional_control(knobs: Sequence[Knob], num_features: int, hidden_size: int | None) -> Control | None:
    return None if hidden_size is None else Control(knobs, num_features, hidden_size)


def controlled(
    control: Control | None, knobs: Sequence[Knob], features: Callable[[], Tensor]
) -> tuple[Tensor | float, ...]:
    """The values of ``control``, or without one the knobs' centres."""
    return tuple(float(knob.factor) for knob in knobs) if control is None else control(features())
