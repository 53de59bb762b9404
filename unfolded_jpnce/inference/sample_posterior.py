"""The posterior solved in the samples' dimension, in a form that single precision can hold."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import map_tensors, select
from unfolded_jpnce._core.constants import is_eager
from unfolded_jpnce._core.numerics import energy, real_matmul
from unfolded_jpnce.inference.dictionary import Dictionary
from unfolded_jpnce.inference.posterior import Posterior, active_set_size
from unfolded_jpnce.inference.split_solver import SplitSystem, solve_split


@dataclass(frozen=True, repr=False)
class SamplePosterior(Posterior):
    """The M×M covariance Σ is never formed.

    Attributes:
        inverse_covariance: C⁻¹ ``(B, N, N)``; or the dictionary, if it is to be solved for again when needed.
        strong: The atoms with the largest prior variances ``(B, S)``.
        strong_root: R, with ``R Rᴴ`` their covariance ``(B, S, S)``.
        strong_filters: X, with ``R X`` their ``γ · atom C⁻¹`` ``(B, S, N)``.
    """

    inverse_covariance: Tensor | Dictionary
    strong: Tensor
    strong_root: Tensor
    strong_filters: Tensor

    def filtered(self, rows: Tensor) -> Tensor:
        return rows @ self.signal_precision

    @property
    def signal_precision(self) -> Tensor:
        if isinstance(self.inverse_covariance, Tensor):
            return self.inverse_covariance
        given = self.inverse_covariance, self.signal, self.prior_variance, self.noise_precision
        return sample_posterior(*given).signal_precision

    def explaining(self, dictionary: Dictionary, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The ``mean (B, A, M)`` and the ``signal (B, A, N)`` of other ``frames`` with the same prior."""
        weighted = self.filtered(frames)
        products = dictionary.copies.conj().unsqueeze(2) * weighted.unsqueeze(1)
        correlation = (products @ dictionary.phasors.mH).transpose(1, 2).flatten(2)
        strong = frames @ self.strong_filters.mH @ self.strong_root.mH
        mean = (self.prior_variance.unsqueeze(1) * correlation).scatter(
            2, self.strong.unsqueeze(1).expand_as(strong), strong
        )
        return mean, frames - weighted / self.noise_precision.unsqueeze(1)

    def of_atoms(self, index: Tensor, atoms: Tensor) -> tuple[Tensor, Tensor]:
        prior = self.prior_variance.gather(1, index)
        was_strong = (index.unsqueeze(-1) == self.strong.unsqueeze(1)).to(prior.dtype)
        is_weak = 1 - was_strong.sum(-1, keepdim=True)
        # Rows of Σ come from the strong atoms' own factor where they can: Γ − ΓΦᴴC⁻¹ΦΓ cancels there.
        root = real_matmul(was_strong, self.strong_root)
        covariance, filters = root @ root.mH, root @ self.strong_filters
        # Few frames have a weak atom among these. Finding them reads the host.
        rows = is_weak.any(1)[:, 0].nonzero()[:, 0] if is_eager(atoms) else slice(None)
        prior, is_weak, atoms = prior[rows], is_weak[rows], atoms[rows]
        weak_filters = (atoms * (prior.unsqueeze(-1) * is_weak)) @ self.signal_precision[rows]
        half = (weak_filters @ atoms.mH) * (prior.unsqueeze(1) * (is_weak.mT / 2 - 1))
        if isinstance(rows, slice):
            covariance, filters = covariance + half + half.mH, filters + weak_filters
        else:
            covariance[rows] += half + half.mH
            filters[rows] += weak_filters
        on_diagonal = torch.eye(index.shape[1], dtype=torch.bool, device=index.device)
        variance = self.variance.gather(1, index).to(covariance.dtype)
        return torch.where(on_diagonal, variance.unsqueeze(1), covariance), filters


def sample_values(length: int, num_atoms: int) -> int:
    """The complex values that iterating one frame's posterior holds at once, its temporaries included."""
    return length * (8 * length + 5 * num_atoms)


def sample_posterior(
    dictionary: Dictionary,
    signal: Tensor,
    prior_variance: Tensor,
    noise_precision: Tensor,
    alike: bool = False,
    keep_precision: bool = True,
) -> SamplePosterior:
    r"""The posterior through the frame's covariance C, for the atoms a and the frame r.

    .. math:: C = \Phi \Gamma \Phi^H + I/\beta, \quad \mu_m = \gamma_m \, a_m^H C^{-1} r,
        \quad \Sigma_{mm} = \gamma_m (1 - \gamma_m \, a_m^H C^{-1} a_m)

    C would span 70 dB at high SNR, more than float32 holds. So the weak atoms are folded into the noise,
    and the strong ones are solved for apart.

    ``alike`` says that the frames differ in ``signal`` alone, so that one inverse serves them all.
    Without ``keep_precision`` a kernel need not write out C⁻¹, which is most of what it writes.
    """
    if alike and len(signal) > 1:
        return _shared_posterior(dictionary, signal, prior_variance, noise_precision)
    count = active_set_size(signal.shape[-1], prior_variance.shape[-1])
    strong_prior, strong = prior_variance.topk(count, sorted=False)
    weak_prior = prior_variance.scatter(1, strong, 0.0)
    # The loading is what rounding may take from the least eigenvalue.
    noise = 1 / noise_precision + 2 * torch.finfo(weak_prior.dtype).eps * count * weak_prior.mean(-1, True)
    system = SplitSystem(dictionary, weak_prior, noise, dictionary.atoms(strong), strong_prior, signal)
    solved = solve_split(system, keep_precision)
    determination, strong_variance = (prior_variance * solved.forms).clamp(0, 1), energy(solved.root)
    return SamplePosterior(
        mean=(prior_variance * solved.matches).scatter(1, strong, solved.gains),
        variance=(prior_variance * (1 - determination)).scatter(1, strong, strong_variance),
        determination=determination.scatter(1, strong, (1 - strong_variance / strong_prior).clamp_min(0)),
        signal=signal - noise * solved.weighted,
        inverse_covariance=solved.precision if keep_precision else dictionary,
        strong=strong,
        strong_root=solved.root,
        strong_filters=solved.filters,
        failed=solved.failed,
        prior_variance=prior_variance,
        noise_precision=noise_precision,
    )


def _shared_posterior(
    dictionary: Dictionary, signal: Tensor, prior_variance: Tensor, noise_precision: Tensor
) -> SamplePosterior:
    one = select(dictionary, slice(1))
    first = sample_posterior(one, signal[:1], prior_variance[:1], noise_precision[:1])
    mean, fitted = first.explaining(one, signal.unsqueeze(0))
    shared = map_tensors(lambda part: part.expand(len(signal), *part.shape[1:]), first)
    return replace(shared, mean=mean[0], signal=fitted[0])
