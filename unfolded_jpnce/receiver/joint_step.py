"""One round of expectation propagation with symbols, paths and phase in a single Gaussian model."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import (
    add_diagonal,
    doppler_phasors,
    energy,
    inverse_factor,
    phasor,
    real_matmul,
)
from unfolded_jpnce._core.scaling import noise_floor
from unfolded_jpnce.link.transform import lagged_copies
from unfolded_jpnce.paths.linearisation import Linearisation
from unfolded_jpnce.paths.model import PathModel, Paths
from unfolded_jpnce.paths.refinement import gain_prior
from unfolded_jpnce.receiver.beliefs import Gaussian, as_complex, next_sites, on_constellation
from unfolded_jpnce.receiver.detectors import symbol_responses

# The last noise estimate counts as this many samples: until symbols settle, few others are left.
_NOISE_MEMORY = 4.0
# Decisions take up some of the noise, so the residual understates it. This factor, tuned on
# frames of its own, brings the LLRs in line with the error rate.
_NOISE_INFLATION = 1.4


@dataclass(frozen=True)
class Layout:
    """A frame's pilots ``(N,)`` and data carriers ``(S, N)``, scaled so that the pilots have unit norm."""

    pilots: Tensor
    carriers: Tensor
    carrier_copies: Tensor
    qam_order: int
    c1: float

    def model(self, template: PathModel, symbols: Tensor) -> PathModel:
        """The path model whose reference holds ``symbols (B, 2S)`` beside the pilots."""
        return replace(template, copies=lagged_copies(self.signal(symbols), template.pulse.lags, self.c1))

    def signal(self, symbols: Tensor) -> Tensor:
        return self.pilots + as_complex(symbols) @ self.carriers


@dataclass(frozen=True)
class JointState:
    """The paths, and what is believed of the symbols.

    Attributes:
        received: The unit-norm frames ``(B, N)``.
        sites: The Gaussian stand-ins for the constellation.
        cavity: What the frame says of each symbol.
        belief: That, together with the constellation.
        residual: What the Gaussian model leaves of the frame ``(B, N)``.
    """

    received: Tensor
    paths: Paths
    sites: Gaussian
    cavity: Gaussian
    belief: Gaussian
    residual: Tensor


def joint_step(layout: Layout, template: PathModel, state: JointState) -> JointState:
    received, paths, sites, symbols = state.received, state.paths, state.sites, state.belief.mean
    model, slots = layout.model(template, symbols), paths.gains.shape[-1]
    atoms = model.atoms(paths.delays, paths.dopplers, paths.present)
    signal = (paths.gains.unsqueeze(-1) * atoms).sum(1)
    residual = received * phasor(-paths.phase) - signal
    waves = (paths.gains * paths.present).unsqueeze(-1) * doppler_phasors(paths.dopplers, model.length)
    taps = real_matmul(model.pulse.weights(paths.delays, model.length).mT, waves)
    responses = symbol_responses(taps, layout.carrier_copies)
    jacobian = [*model.jacobian(atoms, paths.gains, paths.delays, paths.dopplers), responses, 1j * responses]
    linear = Linearisation(jacobian, signal, residual, paths.phase, paths.phase_to_noise)

    half_noise = paths.noise_variance / 2
    loading, prior_gradient = gain_prior(model, paths)
    split = loading.shape[-1]
    loading = loading + 32 * torch.finfo(loading.dtype).eps * linear.curvature[:, :split]
    loading = torch.cat((loading, half_noise / sites.variance), -1)
    prior_gradient = torch.cat((prior_gradient, half_noise * (symbols - sites.mean) / sites.variance), -1)
    root, failed = inverse_factor(add_diagonal(linear.information, loading))

    step = ((linear.gradient - prior_gradient).unsqueeze(1) @ root @ root.mT).masked_fill(
        failed[:, None, None], 0
    )
    variance = (half_noise * root[:, split:, split:].square().sum(-1)).where(~failed[:, None], sites.variance)
    cavity = Gaussian(symbols + step[:, 0, split:], variance).without(sites)
    belief = on_constellation(cavity, layout.qam_order)

    phase_step = linear.phase_step(step[:, 0])
    residual = residual - linear.change(step[:, 0]) - 1j * signal * phase_step
    taken = (1 - variance / sites.variance).sum(-1, keepdim=True)
    taken = taken + model.parameters_per_path * paths.present.sum(-1, keepdim=True)
    free_samples = (model.length - taken / 2).clamp_min(0) * (1 - linear.phase_freedom() / (2 * model.length))
    noise = (_NOISE_INFLATION * energy(residual).unsqueeze(-1) + _NOISE_MEMORY * paths.noise_variance) / (
        free_samples + _NOISE_MEMORY
    )

    blocks = step[:, 0, :split].unflatten(1, (-1, slots))
    moved = paths.moved(model, blocks)
    # The step holds each gain at the middle of the frame.
    gains = (paths.gains + torch.complex(blocks[:, 0], blocks[:, 1])) * phasor(
        math.pi * (paths.dopplers - moved.dopplers)
    )
    moved = replace(
        moved,
        gains=gains,
        phase=paths.phase + phase_step,
        noise_variance=noise.clamp_min(noise_floor(received)),
    )
    return JointState(received, moved, next_sites(sites, cavity, belief), cavity, belief, residual)
