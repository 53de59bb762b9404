"""Your own unfolded network: the paper's steps with one of them swapped, trained, and ready for a sweep.

python examples/my_network.py
python evaluate.py --config examples/my_network.yaml
"""

import argparse
from dataclasses import replace

import torch
from torch import nn

import unfolded_jpnce as uj


class FixedPointUpdate(nn.Module):
    """In place of the paper's EM step for γ and β, MacKay's faster one, with learned lengths."""

    def __init__(self) -> None:
        super().__init__()
        self.log_lengths = nn.Parameter(torch.full((2,), -0.5))

    def forward(self, state: uj.SBLState) -> uj.SBLState:
        posterior, (prior_length, noise_length) = state.posterior, self.log_lengths.exp()
        variance = (posterior.mean.abs().square() + 1e-12) / (posterior.determination + 1e-6)
        free_samples = state.received.shape[-1] - posterior.determination.sum(-1, keepdim=True)
        precision = free_samples.clamp_min(1) / state.residual().abs().square().sum(-1, keepdim=True)
        variance = state.prior_variance * (variance / state.prior_variance) ** prior_length
        precision = state.noise_precision * (precision / state.noise_precision) ** noise_length
        return replace(
            state, prior_variance=variance.clamp(1e-10, 10), noise_precision=precision.clamp(1, 1e8)
        )


class MyNetwork(uj.LayerStack):
    """A sweep passes the link's ranges and σ² in ``link``, and its ``init_args`` by name."""

    def __init__(self, depth: int = 8, weights: str | None = None, **link) -> None:
        def iteration() -> nn.Module:
            # hidden_size=0 gives the paper's steps learnable step sizes.
            phase, grid = uj.PhaseUpdate(None, hidden_size=0), uj.GridUpdate(1.0, hidden_size=0)
            return nn.Sequential(FixedPointUpdate(), phase, grid, uj.PosteriorUpdate())

        super().__init__(layers=[iteration() for _ in range(depth)], learn_start=True, **link)
        if weights is not None:
            self.load_weights(weights)


def train(network: uj.LayerStack, steps: int, generator: torch.Generator) -> None:
    optimizer = torch.optim.Adam(network.parameters(), lr=0.05)
    for _ in range(steps):
        snr_db = 30 * torch.rand(16, generator=generator)
        sent = uj.Link().simulate(16, snr_db, network.phase_noise_variance, generator=generator)
        errors = uj.squared_error(network(sent.received, sent.reference), sent.channel)
        optimizer.zero_grad()
        (errors / sent.channel.energy()).log().mean().backward()
        if nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            optimizer.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--output", default="runs/my_network.safetensors")
    options = parser.parse_args()
    network = MyNetwork(phase_noise_variance=1e-3)
    unseen = uj.Link().simulate(100, 20, 1e-3, generator=torch.Generator().manual_seed(1))

    @torch.no_grad()
    def nmse_db() -> float:
        # What a call of the network does, spelled out.
        state = network.first_state(unseen.received, unseen.reference)
        for layer in network.layers:
            state = layer(state)
        return uj.nmse_db(network.read_out(state), unseen.channel)

    print(f"NMSE before training: {nmse_db():.1f} dB", flush=True)
    train(network, options.steps, torch.Generator().manual_seed(0))
    print(f"NMSE after training: {nmse_db():.1f} dB")
    network.save_weights(options.output)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
