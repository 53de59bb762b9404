"""An estimator from outside the package: least squares on a static channel."""

import torch

from unfolded_jpnce import TapChannel


class StaticLeastSquares:
    def __init__(self, max_delay: float, ridge: float = 1.0) -> None:
        self.max_delay, self.ridge = int(max_delay), ridge

    def __call__(self, received: torch.Tensor, reference: torch.Tensor) -> TapChannel:
        atoms = torch.stack([reference.roll(lag, -1) for lag in range(self.max_delay + 1)], -1)
        loading = self.ridge * torch.eye(self.max_delay + 1, device=atoms.device)
        taps = torch.linalg.solve(atoms.mH @ atoms + loading, atoms.mH) @ received.unsqueeze(-1)
        values = taps.expand(*taps.shape[:-1], received.shape[-1])
        return TapChannel(values=values, phase=torch.zeros_like(received.real))
