"""One Gauss-Newton step on the phase and on the strongest atoms' gains and Dopplers together."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_jpnce._core.constants import is_eager
from unfolded_jpnce._core.numerics import energy, phasor
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce.inference.linear_step import LinearProblem
from unfolded_jpnce.inference.linearisation import Derivatives
from unfolded_jpnce.inference.posterior import active_set_size
from unfolded_jpnce.inference.wiener import wiener_modes
from unfolded_jpnce.layers.control import Knob, controlled, optional_control
from unfolded_jpnce.layers.evidence import features
from unfolded_jpnce.layers.evidence.phase import PHASE_KNOBS
from unfolded_jpnce.layers.paper.phase import check_rank
from unfolded_jpnce.layers.state import SBLState
from unfolded_jpnce.linalg.doppler import doppler_ramp, doppler_shifted
from unfolded_jpnce.linalg.least_squares import RidgeFit, ridge_fit

# The step costs N·K². More paths than this are diffuse scattering.
_MOST_ACTIVE = 32
# The precision of a Doppler's step, in cells: it keeps a weak atom's within about a third of one.
_DOPPLER_PRECISION = 8.0
# In machine epsilons: what rounding may take from the Gram matrix of unit-norm atoms.
_ROUNDING = 16
# Two atoms on one path can throw each other far off. A step that would raise the misfit by more than
# this factor is shortened, as far as a quadratic rise asks, and dropped if the rise stays over twice this.
_WORST_RISE = 1.5
# Stands in for σ² = 0, by whose root the step divides.
_LEAST_VARIANCE = 1e-18

_FRAME_KNOBS = (*PHASE_KNOBS, Knob("weak_atoms_share", 1.5))
_ATOM_KNOBS = (
    Knob("grid_step", 1.0, factor=True),
    Knob("grid_clip", 1.2, factor=True),
    Knob("grid_damping", 5.0, factor=True),
)


class _Step(NamedTuple):
    """Of each real unknown ``(B, 3K)`` and of the phase, and the degrees of freedom that each takes."""

    steps: Tensor
    freedoms: Tensor
    phase: Tensor
    phase_freedom: Tensor


class JointUpdate(nn.Module):
    """The paper's phase step (18) and grid step (23) as one, in which the active gains move too.

    Close paths, and a phase slope against the Dopplers, then converge in a few steps. The other atoms
    keep their means.

    The step takes an :class:`SBLState`, and replaces its ``phase (B, N)`` [rad] and its ``dictionary``.

    Args:
        rank: L, the number of Wiener modes in the phase; ``None`` is all N, in O(N).
        resolution: The spacing of the initial Doppler grid [subcarrier spacings].
        hidden_size: Makes the step sizes, the clip, the damping and the weight on the data learnable.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> estimator = uj.JPNCESBL(64, 12, 3, 1e-3, structure="sparse")
        >>> state = estimator.first_state(sent.received, sent.reference)
        >>> stepped = uj.JointUpdate(rank=None, resolution=1.0)(state)
        >>> bool(stepped.phase.any()), torch.equal(stepped.dictionary.dopplers, state.dictionary.dopplers)
        (True, False)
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
        atoms, derotated = state.dictionary.atoms(active), state.derotated()
        strong = (posterior.mean.gather(1, active).unsqueeze(1) @ atoms).squeeze(1)
        weak = (1 + more_weak) * (posterior.signal - strong)
        # Under the newest γ, so that an atom which has just grown moves in the same layer.
        ridge = 1 / (prior * precision) + _ROUNDING * torch.finfo(prior.dtype).eps
        fitted = ridge_fit(atoms, derotated - weak, ridge)
        size, clip, damping = controlled(
            self.atom_control, _ATOM_KNOBS, lambda: features.active_features(state, fit, active, fitted.gains)
        )

        doppler_precision = _DOPPLER_PRECISION / self.resolution**2 * damping * torch.ones_like(prior)
        loading = torch.cat((1 / prior, 1 / prior, doppler_precision / 2), -1) / precision
        variance = weight * state.phase_noise_variance
        found = self._step(
            state, atoms, fitted, derotated - fitted.residual, loading, variance.clamp_min(_LEAST_VARIANCE)
        )
        limit, dopplers = clip * self.resolution / 2, slice(2 * count, 3 * count)
        offsets = limit * (size * found.steps[:, dopplers] / limit).tanh()
        phase_step = phase_size * found.phase * (variance > 0)
        share = _safe_share(offsets, phase_step, (atoms, derotated, weak, ridge), energy(fitted.residual))
        return replace(
            state,
            dictionary=state.dictionary.moved(active, share * offsets),
            phase=state.phase + share * phase_step,
            phase_freedom=found.phase_freedom,
            doppler_freedom=found.freedoms[:, dopplers].sum(-1, keepdim=True),
        )

    def _step(
        self,
        state: SBLState,
        atoms: Tensor,
        fitted: RidgeFit,
        signal: Tensor,
        loading: Tensor,
        variance: Tensor,
    ) -> _Step:
        length, count, gains = atoms.shape[-1], loading.shape[-1], fitted.gains
        ratio = 2 * state.noise_precision * variance
        # A gain is held at the middle of the frame, where a Doppler step disturbs it least.
        slopes = (atoms * gains.unsqueeze(-1)).mul_(1j * (doppler_ramp(length, atoms) - math.pi))
        offset = torch.cat((gains.real, gains.imag, 0 * gains.real), -1)
        phase_to_noise: Tensor | None = ratio
        basis = None
        if self.rank is not None and self.rank < length:
            # The modes join the unknowns, each with a standard normal weight.
            modes, precisions = wiener_modes(length, self.rank, state.phase)
            deviations = (variance / precisions).sqrt()
            basis, phase_to_noise = modes * deviations.unsqueeze(-1), None
            slopes = torch.cat((slopes, 1j * signal.unsqueeze(1) * basis), 1)
            offset = torch.cat((offset, state.phase @ modes.T / deviations), -1)
            loading = pad(loading * state.noise_precision, (0, self.rank), value=0.5) / state.noise_precision
        frames = signal.unsqueeze(1), fitted.residual.unsqueeze(1)
        derivatives = Derivatives(atoms, slopes.unsqueeze(1))
        problem = LinearProblem(derivatives, *frames, state.phase, phase_to_noise, loading, offset)
        found = replace(problem, num_kept=0).solved()
        steps, freedoms = found.step, (1 - loading * found.variances).clamp(0, 1)
        if basis is None:
            phase_step, phase_freedom = found.phase_step, found.own_freedom()
        else:
            phase_step = (steps[:, count:].unsqueeze(1) @ basis).squeeze(1)
            phase_freedom = freedoms[:, count:].sum(-1, keepdim=True)
        return _Step(steps, freedoms, phase_step.masked_fill(found.failed.unsqueeze(-1), 0), phase_freedom)


@torch.no_grad()
def _safe_share(offsets: Tensor, phase_step: Tensor, fit: tuple[Tensor, ...], misfit: Tensor) -> Tensor:
    """How much of the step to take ``(B, 1)``. ``fit`` is the rest of :func:`_misfit_after`'s arguments."""
    rise = _misfit_after(offsets, phase_step, *fit) / misfit
    share = (1 + (rise - _WORST_RISE).clamp_min(0)).rsqrt().nan_to_num(1).unsqueeze(-1)
    # A shortened step may stop two atoms that would have crossed on one spot, so it is tried too.
    tried, allowed = (share * offsets, share * phase_step, *fit), 2 * _WORST_RISE * misfit
    if not is_eager(*tried):
        return share.masked_fill((_misfit_after(*tried) > allowed).unsqueeze(-1), 0)
    (shortened,) = (rise > _WORST_RISE).nonzero(as_tuple=True)
    if len(shortened):
        share[shortened[_misfit_after(*(part[shortened] for part in tried)) > allowed[shortened]]] = 0
    return share


def _misfit_after(
    offsets: Tensor, phase_step: Tensor, atoms: Tensor, derotated: Tensor, weak: Tensor, ridge: Tensor
) -> Tensor:
    moved = doppler_shifted(atoms, offsets, atoms.shape[-1])
    return energy(ridge_fit(moved, derotated * phasor(-phase_step) - weak, ridge).residual)
