"""The best gains for a set of paths, and how well they explain the frame."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import add_diagonal, energy, phasor, power, total_energy
from unfolded_jpnce.channel_models.specular.model import PathModel, Paths
from unfolded_jpnce.inference.linearisation import Linearisation
from unfolded_jpnce.inference.wiener import roughness
from unfolded_jpnce.linalg.cholesky import inverse_factor

# The prior variance of a gain. Frames have unit norm, so no path is much stronger than this.
GAIN_VARIANCE = 1.0


@dataclass(frozen=True)
class Fit:
    """Paths with their best gains, and what follows from them.

    Attributes:
        atoms: ``(B, K, N)``, zero in empty slots.
        signal: The frame that the paths predict, without phase noise ``(B, A, N)``.
        residual: The derotated frame less ``signal``.
        explained: The energy that the fit would lose without each path ``(B, K)``.
        clutter_gains: Those of the model's clutter ``(B, A, C)``, which is part of ``signal``.
    """

    paths: Paths
    atoms: Tensor
    signal: Tensor
    residual: Tensor
    explained: Tensor
    clutter_gains: Tensor | None = None

    def negative_log_posterior(self) -> Tensor:
        """The negative log posterior [nats], up to terms that only the variances change."""
        paths = self.paths
        total = total_energy(self.residual) / paths.noise_variance[:, 0]
        total = total + total_energy(paths.gains) / GAIN_VARIANCE
        if paths.phase_noise_variance is not None:
            total = total + roughness(paths.phase) / (2 * paths.phase_noise_variance[:, 0])
        return total

    def negative_log_likelihood(self, model: PathModel) -> Tensor:
        """The negative log-likelihood [nats] with the phase integrated out, up to a constant."""
        paths, samples = self.paths, self.signal.shape[1] * model.num_samples
        total = self.negative_log_posterior() + samples * paths.noise_variance[:, 0].log()
        system = model.turned(paths).phase_system(paths, self.signal, self.clutter_gains)
        return total if system is None else total + system.log_determinant() / 2

    def linearised(self, model: PathModel) -> Linearisation:
        paths, model = self.paths, model.turned(self.paths)
        derivatives = model.derivatives(self.atoms, paths.gains, paths.delays, paths.dopplers)
        system = model.phase_system(paths, self.signal, self.clutter_gains)
        return Linearisation(derivatives, self.residual, paths.phase, system)


def fit_gains(model: PathModel, received: Tensor, paths: Paths) -> Fit:
    """The best gains for ``received (B, A, N)``, given the delays, Dopplers and phase."""
    ideal = paths.phase_noise_variance is None
    return fit_derotated(model, received if ideal else received * phasor(-paths.phase).unsqueeze(1), paths)


def fit_derotated(model: PathModel, derotated: Tensor, paths: Paths) -> Fit:
    """:func:`fit_gains` for frames whose phase noise is already removed."""
    model = model.turned(paths)
    rows = atoms = model.atoms(paths.delays, paths.dopplers, paths.present)
    if model.clutter is not None:
        rows = torch.cat((atoms, model.clutter.expand(len(atoms), -1, -1)), 1)
    gram, count, slots = torch.cat((rows, derotated), 1) @ rows.mH, rows.shape[1], atoms.shape[1]
    loading = paths.noise_variance / GAIN_VARIANCE + 16 * torch.finfo(paths.phase.dtype).eps
    root, _ = inverse_factor(add_diagonal(gram[:, :count], loading))
    gains = gram[:, count:] @ root @ root.mH
    signal, explained = gains @ rows, power(gains).sum(1) / energy(root)
    if model.clutter is None:
        return Fit(replace(paths, gains=gains), atoms, signal, derotated - signal, explained)
    paths = replace(paths, gains=gains[..., :slots])
    return Fit(paths, atoms, signal, derotated - signal, explained[:, :slots], gains[..., slots:])
