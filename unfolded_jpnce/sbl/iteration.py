"""One iteration of JPNCE-SBL, and the state that the first one starts from."""

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.dictionary import Dictionary
from unfolded_jpnce.sbl.grid import GridUpdate
from unfolded_jpnce.sbl.hyperparameters import HyperparameterUpdate
from unfolded_jpnce.sbl.phase import PhaseUpdate
from unfolded_jpnce.sbl.posterior import PosteriorUpdate, gain_posterior
from unfolded_jpnce.sbl.state import SBLState


class Iteration(nn.Module):
    """γ and β, then the phase, then the grid, then the posterior. ``hidden_size`` makes it learnable."""

    def __init__(
        self, phase_rank: int | None, doppler_resolution: float, hidden_size: int | None = None
    ) -> None:
        super().__init__()
        self.hyperparameters = HyperparameterUpdate(hidden_size)
        self.phase = PhaseUpdate(phase_rank, hidden_size)
        self.grid = GridUpdate(doppler_resolution, hidden_size)
        self.posterior = PosteriorUpdate()

    def forward(self, state: SBLState) -> SBLState:
        for layer in self.children():
            state = layer(state)
        return state


def initial_state(
    received: Tensor,
    dictionary: Dictionary,
    phase_noise_variance: Tensor,
    prior_variance: Tensor | float = 1.0,
    noise_precision: Tensor | float = 1.0,
) -> SBLState:
    """Zero phase, one γ and one β for all frames, and the posterior that follows from them."""
    prior = prior_variance * torch.ones_like(dictionary.dopplers).flatten(1)
    precision = noise_precision * prior.new_ones(len(received), 1)
    alike = len(dictionary.copies) == 1 and not prior.requires_grad
    return SBLState(
        received=received,
        phase_noise_variance=phase_noise_variance,
        dictionary=dictionary,
        prior_variance=prior,
        noise_precision=precision,
        phase=torch.zeros_like(received.real),
        posterior=gain_posterior(dictionary, received, prior, precision, alike),
    )
