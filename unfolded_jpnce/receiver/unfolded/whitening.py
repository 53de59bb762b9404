"""An approximate inverse of the residual's covariance, which the data's errors colour."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import average, overlap, power, total
from unfolded_jpnce.layers.control import Knob
from unfolded_jpnce.receiver.unfolded.control import Controls, over_streams
from unfolded_jpnce.receiver.unfolded.mixing import StreamMatrix, stacked
from unfolded_jpnce.receiver.unfolded.model import LinkModel
from unfolded_jpnce.receiver.unfolded.state import State

# Of the data's errors, what leaks into a tile from each of its neighbours, and from all the others. It
# bounds the filter's gain in a fade, and across the signal of several antennas.
_NEAR_LEAK, _FAR_LEAK = 0.04, 0.005
# Of an antenna's precision. The leaks keep it above this, but for rounding.
_LEAST_PASSED = 1e-6
_KNOB_SPANS = {"variance": 3.0, "noise": 3.0, "near_leak": 4.0, "far_leak": 4.0}


def covariance_knobs(step: str) -> tuple[Knob, ...]:
    """Each step that filters has its own factors on the parts of the covariance."""
    return tuple(Knob(f"{step}_filter_{name}", span, factor=True) for name, span in _KNOB_SPANS.items())


WHITENING_KNOBS = (*covariance_knobs("channel"), Knob("quiet_weight", 4.0, factor=True))


def covariance_parts(state: State, controls: Controls, step: str) -> tuple[Tensor, Tensor, Tensor]:
    """v ``(B, U, G)``, d ``(B, A)``, and the power that leaks into each tile ``(B, A, U, T, F)``."""
    spread, noise, near, far = (controls[f"{step}_filter_{name}"] for name in _KNOB_SPANS)
    channel, variance = state.channel, state.symbols.site_variance * spread.unsqueeze(-1)
    disturbance = state.noise_variance + total(average(variance, -1).unsqueeze(1) * channel.error, -1)
    near, far = (
        part[:, None, :, None, None] for part in (_NEAR_LEAK * near, _FAR_LEAK * far * channel.strength)
    )
    return variance, over_streams(noise) * disturbance, far.addcmul(near, channel.blur)


@dataclass(frozen=True)
class Whitener:
    r"""P ≈ C⁻¹ for the residual ``e = r − H s``, where the symbols s have errors of variance v.

    .. math:: C = H V H^H + d \, I

    The disturbance d is the noise, and the data's errors through the channel's. On each tile H is a
    matrix G of antennas by streams, and Woodbury's formula inverts ``G V Gᴴ + diag(d)``. Bins that
    guards keep clear get what more weight they deserve. The residual itself is exact, so an error in P
    slows the loop and leaves its model unbiased.

    Attributes:
        gains: G ``(B, A, U, T, F)``.
        precision: 1/d on each tile, its leaks included ``(B, A, T, F)``.
        smoother: ``P G V`` on each tile ``(B, A, U, T, F)``, whose adjoint estimates the symbols' errors.
        diagonal: That of P on each tile ``(B, A, T, F)``, and its ``mean_diagonal (B, A)``.
        information: The diagonal of ``GᴴPG``, averaged over each band ``(B, U, G)``.
        quiet_weights: Added on the quiet bins ``(B, A, K)``, whose variances are ``quiet_variances``.
    """

    model: LinkModel
    gains: Tensor
    precision: Tensor
    smoother: Tensor
    diagonal: Tensor
    mean_diagonal: Tensor
    information: Tensor
    quiet_weights: Tensor | None
    quiet_variances: Tensor | None

    @classmethod
    def of(cls, model: LinkModel, state: State, controls: Controls) -> "Whitener":
        channel, (variance, disturbance, leaks) = state.channel, covariance_parts(state, controls, "channel")
        mean_variance, tile_variance = average(variance, -1).unsqueeze(1), variance.unsqueeze(2)
        precision = (disturbance[..., None, None] + total(leaks * tile_variance.unsqueeze(1), 2)).reciprocal()
        gram = StreamMatrix.gram(channel.gains, channel.powers, precision)
        errors = gram.loaded_inverse(tile_variance.reciprocal())
        # The rows of G·Σ are the conjugates of Σ·Gᴴ's columns.
        by_antenna = StreamMatrix(
            [part.unsqueeze(1) for part in errors.diagonal],
            {place: part.conj().unsqueeze(1) for place, part in errors.upper.items()},
        )
        smoother = stacked(by_antenna.times((channel.gains * precision.unsqueeze(2)).unbind(2)), 2)
        if precision.shape[1] == 1:
            diagonal = precision / (1 + total(channel.powers * tile_variance.unsqueeze(1), 2) * precision)
        else:
            diagonal = precision * (1 - total(overlap(channel.gains, smoother), 2)).clamp_min(_LEAST_PASSED)
        mean_diagonal = model.tiles.mean(diagonal).mean(-1)
        information = model.tile_means(errors.product_diagonal(gram).clamp_min(0) / tile_variance)
        weights = variances = None
        if model.quiet is not None:
            reaching = (power(channel.mean) + channel.variance) * mean_variance[..., None, None]
            variances = reaching.flatten(2) @ model.quiet.data_powers.flatten(0, 1)
            variances = variances + state.noise_variance.unsqueeze(-1)
            weight = over_streams(controls["quiet_weight"]).unsqueeze(-1)
            weights = weight * (1 / variances - mean_diagonal.unsqueeze(-1)).clamp_min(0)
        tiles = channel.gains, precision, smoother, diagonal
        return cls(model, *tiles, mean_diagonal, information, weights, variances)

    def on_tiles(self, residual: Tensor) -> Tensor:
        """The tiles' part of ``P e``, for ``residual (B, A, N)``."""
        tiles = self.model.tiles.analysed(residual)
        if residual.shape[1] == 1:
            return self.model.tiles.synthesised(tiles * self.diagonal)
        errors = (self.smoother.conj() * tiles.unsqueeze(2)).sum(1, keepdim=True)
        return self.model.tiles.synthesised((tiles - total(self.gains * errors, 2)) * self.precision)

    def on_quiet_bins(self, residual: Tensor) -> tuple[Tensor | float, Tensor]:
        """The quiet bins' part of ``P e``, and their power over what is expected of it ``(B, A)``."""
        if self.model.quiet is None or self.quiet_weights is None or self.quiet_variances is None:
            return 0.0, torch.ones_like(self.mean_diagonal)
        bins, index = (
            self.model.waveform.demodulate(residual),
            self.model.quiet.bins.expand_as(self.quiet_weights),
        )
        quiet = bins.gather(-1, index)
        whitened = torch.zeros_like(bins).scatter(-1, index, quiet * self.quiet_weights)
        shown, expected = (
            (self.quiet_weights * part).sum(-1) + 1 for part in (power(quiet), self.quiet_variances)
        )
        return self.model.waveform.modulate(whitened), shown / expected


@dataclass(frozen=True)
class Residual:
    """``z = P(r − H s)`` at the start of a layer, which every step reads.

    Attributes:
        whitened: z ``(B, A, N)``.
        modes: z by Doppler mode ``(B, A, 1, Q, M)``.
        sent: s ``(B, U, N)``.
    """

    whitener: Whitener
    whitened: Tensor
    modes: Tensor
    sent: Tensor
