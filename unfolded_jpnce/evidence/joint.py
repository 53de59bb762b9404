"""One Gauss-Newton step on the phase and on the strongest atoms' gains and Dopplers together."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_jpnce._core.compiled import is_compiled, run_kernel
from unfolded_jpnce._core.linear_step import PARAMETER_ROUNDING, LinearProblem, own_freedom
from unfolded_jpnce._core.linearisation import Derivatives
from unfolded_jpnce._core.numerics import add_diagonal, doppler_ramp, energy, phasor, solve_positive
from unfolded_jpnce._core.posterior import active_set_size
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.wiener import wiener_modes
from unfolded_jpnce.evidence import features
from unfolded_jpnce.evidence.phase import PHASE_KNOBS
from unfolded_jpnce.sbl.control import Knob, controlled, optional_control
from unfolded_jpnce.sbl.phase import check_rank
from unfolded_jpnce.sbl.state import SBLState

# The step costs N·K². More paths than this are a spread.
_MOST_ACTIVE = 32
# The precision of a Doppler's step, in cells: it keeps a weak atom's within about a third of one.
_DOPPLER_PRECISION = 8.0
# In machine epsilons: what rounding may take from the Gram matrix of unit-norm atoms.
_ROUNDING = 16
# Two atoms on one path can throw each other far off. A step that would raise the misfit by more than
# this factor is shortened, as far as a quadratic rise asks.
_WORST_RISE = 1.5
# Stands in for σ² = 0, by whose root the step divides.
_LEAST_VARIANCE = 1e-18

_FRAME_KNOBS = (*PHASE_KNOBS, Knob("weak_atoms_share", 1.5))
_ATOM_KNOBS = (
    Knob("grid_step", 1.0, factor=True),
    Knob("grid_clip", 1.2, factor=True),
    Knob("grid_damping", 5.0, factor=True),
)


@dataclass(frozen=True)
class _Active:
    """The active ``atoms (B, K, N)``, with their ``gains`` under the ``ridge`` and beside the ``weak`` ones' signal."""

    derotated: Tensor
    ridge: Tensor
    atoms: Tensor
    weak: Tensor
    gains: Tensor

    @classmethod
    def of(cls, state: SBLState, active: Tensor, weak_share: Tensor | float, ridge: Tensor) -> "_Active":
        derotated, means = state.derotated(), state.posterior.mean.gather(1, active)
        atoms = state.dictionary.atoms(active)
        weak = weak_share * (state.posterior.signal - _sum(means, atoms))
        # Under the newest γ, so that an atom which has just grown moves in the same layer.
        return cls(derotated, ridge, atoms, weak, _fitted_gains(atoms, derotated - weak, ridge))


@dataclass(frozen=True)
class _Pace:
    """Factors on the steps of the ``phase`` and of each ``doppler``, and the ``limit`` of the latter."""

    phase: Tensor
    doppler: Tensor | float
    limit: Tensor | float


class JointUpdate(nn.Module):
    """The paper's phase step (18) and grid step (23) as one, in which the active gains move too.

    Close paths, and a phase slope against the Dopplers, then settle in a few steps. The other atoms
    keep their means.

    Args:
        rank: L, the number of Wiener modes in the phase; ``None`` is all N, in O(N).
        resolution: The spacing of the initial Doppler grid [subcarrier spacings].
        hidden_size: Makes the step sizes, the clip, the damping and the weight on the data learnable.
    """

    def __init__(self, rank: int | None, resolution: float, hidden_size: int | None = None) -> None:
        super().__init__()
        self.rank, self.resolution = check_rank(rank), resolution
        self.frame_control = optional_control(_FRAME_KNOBS, features.NUM_FRAME_FEATURES, hidden_size)
        self.atom_control = optional_control(_ATOM_KNOBS, features.NUM_ACTIVE_FEATURES, hidden_size)

    @at_full_precision
    def forward(self, state: SBLState) -> SBLState:
        fit, posterior, precision = features.Fit.of(state), state.posterior, state.noise_precision
        phase_size, weight, more_weak = controlled(self.frame_control, _FRAME_KNOBS, lambda: fit.features)
        count = min(_MOST_ACTIVE, active_set_size(state.phase.shape[-1], state.prior_variance.shape[-1]))
        prior, active = state.prior_variance.topk(count, sorted=False)
        ridge = 1 / (prior * precision) + _ROUNDING * torch.finfo(prior.dtype).eps
        chosen = _Active.of(state, active, 1 + more_weak, ridge)
        size, clip, damping = controlled(
            self.atom_control, _ATOM_KNOBS, lambda: features.active_features(state, fit, active, chosen.gains)
        )

        doppler_precision = _DOPPLER_PRECISION / self.resolution**2 * damping * torch.ones_like(prior)
        loading = torch.cat((1 / prior, 1 / prior, doppler_precision / 2), -1) / precision
        variance = weight * state.phase_noise_variance
        pace = _Pace(phase_size * (variance > 0).to(prior.dtype), size, clip * self.resolution / 2)
        has_full_rank = self.rank is None or self.rank >= state.phase.shape[-1]
        compiled = has_full_rank and is_compiled(chosen.atoms, chosen.derotated, state.phase, loading, variance)
        offsets, phase_step, phase_freedom, doppler_freedom = (_by_kernel if compiled else self._by_torch)(
            state, chosen, loading, variance.clamp_min(_LEAST_VARIANCE), pace
        )
        return replace(
            state,
            dictionary=state.dictionary.moved(active, offsets),
            phase=state.phase + phase_step,
            phase_freedom=phase_freedom,
            doppler_freedom=doppler_freedom,
        )

    def _by_torch(
        self, state: SBLState, chosen: _Active, loading: Tensor, variance: Tensor, pace: _Pace
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The steps of the Dopplers and of the phase, and the degrees of freedom that the phase and they take."""
        atoms, count = chosen.atoms, chosen.atoms.shape[1]
        steps, freedoms, phase_step, phase_freedom = self._step(state, chosen, loading, variance)
        dopplers, phase_step = slice(2 * count, 3 * count), pace.phase * phase_step
        offsets = pace.limit * (pace.doppler * steps[:, dopplers] / pace.limit).tanh()
        with torch.no_grad():
            before = energy(chosen.derotated - chosen.weak - _sum(chosen.gains, atoms))
            moved = atoms * phasor(offsets.unsqueeze(-1) * doppler_ramp(atoms.shape[-1], atoms))
            target = chosen.derotated * phasor(-phase_step) - chosen.weak
            after = energy(target - _sum(_fitted_gains(moved, target, chosen.ridge), moved))
            share = (1 + (after / before - _WORST_RISE).clamp_min(0)).rsqrt().nan_to_num(1).unsqueeze(-1)
        return share * offsets, share * phase_step, phase_freedom, freedoms[:, dopplers].sum(-1, keepdim=True)

    def _step(
        self, state: SBLState, chosen: _Active, loading: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The step and the degrees of freedom of each real unknown, and those of the phase."""
        atoms, gains = chosen.atoms, chosen.gains
        length, count, signal = atoms.shape[-1], loading.shape[-1], _sum(gains, atoms) + chosen.weak
        # A gain is held at the middle of the frame, where a Doppler step disturbs it least.
        slopes = atoms * (1j * gains).unsqueeze(-1) * (doppler_ramp(length, atoms) - math.pi)
        offset = torch.cat((gains.real, gains.imag, 0 * gains.real), -1)
        phase_to_noise: Tensor | None = 2 * state.noise_precision * variance
        basis = None
        if self.rank is not None and self.rank < length:
            # The modes join the unknowns, each with a standard normal weight.
            modes, precisions = wiener_modes(length, self.rank, state.phase)
            deviations = (variance / precisions).sqrt()
            basis, phase_to_noise = modes * deviations.unsqueeze(-1), None
            slopes = torch.cat((slopes, 1j * signal.unsqueeze(1) * basis), 1)
            offset = torch.cat((offset, state.phase @ modes.T / deviations), -1)
            loading = pad(loading * state.noise_precision, (0, self.rank), value=0.5) / state.noise_precision
        frames = signal.unsqueeze(1), (chosen.derotated - signal).unsqueeze(1)
        derivatives = Derivatives(atoms, slopes.unsqueeze(1))
        found = LinearProblem(derivatives, *frames, state.phase, phase_to_noise, loading, offset).solved()
        steps, freedoms = found.step, (1 - loading * found.variances).clamp(0, 1)
        if basis is None:
            phase_step, phase_freedom = found.phase_step, found.own_freedom()
        else:
            phase_step = (steps[:, count:].unsqueeze(1) @ basis).squeeze(1)
            phase_freedom = freedoms[:, count:].sum(-1, keepdim=True)
        return steps, freedoms, phase_step.masked_fill(found.failed.unsqueeze(-1), 0), phase_freedom


def _sum(gains: Tensor, atoms: Tensor) -> Tensor:
    return (gains.unsqueeze(1) @ atoms).squeeze(1)


def _fitted_gains(atoms: Tensor, target: Tensor, ridge: Tensor) -> Tensor:
    if is_compiled(atoms, target, ridge):
        gains, frames = atoms.new_empty(atoms.shape[:2]), target.expand_as(atoms[:, 0]).unsqueeze(1)
        run_kernel("joint_step.ridge_fits", len(atoms), atoms, frames, ridge.expand(gains.shape), gains)
        return gains
    gram = add_diagonal(atoms.conj() @ atoms.mT, ridge)
    return solve_positive(gram, (atoms.conj() @ target.unsqueeze(-1)).squeeze(-1))[0]


def _by_kernel(
    state: SBLState, chosen: _Active, loading: Tensor, variance: Tensor, pace: _Pace
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    count, size, length = chosen.atoms.shape
    offsets, phase_step, freedoms = (loading.new_empty(count, width) for width in (size, length, 3))
    of_frames = 2 * state.noise_precision * variance, pace.phase
    run_kernel(
        "joint_step.joint_steps",
        count,
        *(PARAMETER_ROUNDING * torch.finfo(loading.dtype).eps, float(_WORST_RISE), chosen.atoms),
        *(part.expand(count, length).unsqueeze(1) for part in (chosen.derotated, chosen.weak)),
        *(chosen.gains.unsqueeze(1), state.phase.expand(count, length), loading.expand(count, 3 * size)),
        *(part.expand(count, 1)[:, 0] for part in of_frames),
        *(part * torch.ones_like(offsets) for part in (chosen.ridge, pace.doppler, pace.limit)),
        *(offsets, phase_step, freedoms),
    )
    return offsets, phase_step, own_freedom(freedoms[:, :1], freedoms[:, 1:2]), freedoms[:, 2:]
