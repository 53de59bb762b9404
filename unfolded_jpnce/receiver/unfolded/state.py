"""What the steps of the unfolded receiver pass on."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import map_tensors
from unfolded_jpnce._core.numerics import energy, power, total, total_energy
from unfolded_jpnce._core.scaling import Scale, UnitFrames
from unfolded_jpnce.coding.ldpc import Decoding, LDPCCode
from unfolded_jpnce.receiver.unfolded.model import LinkModel

# Of a data symbol's power after the channel: between the SNRs of the weakest and the densest links.
_FIRST_NOISE = 0.05
# A learned σ² starts from this drift over one frame [rad²]. A larger one would rival the Dopplers.
_FIRST_DRIFT = 0.03
# Without a code, a frame has settled after this many layers that change no bit.
_STEADY_LAYERS = 3
# However many coefficients are fitted, the rest of the samples count as left for the noise.
_MOST_FITTED = 0.6


@dataclass(frozen=True)
class ChannelBelief:
    """The posterior of the coefficients w, taken as independent.

    Attributes:
        mean: With ``variance``, ``prior_variance`` (γ) and the mean's ``last_step``, ``(B, A, U, Q, D)``.
        responses: The frequency response of each Doppler mode ``(B, A, U, Q, M)``.
        gains: The channel on each tile ``(B, A, U, T, F)``, with its ``powers``.
        blur: The power on the four tiles around each.
        strength: Each stream's gain over the mean of all ``(B, U)``.
    """

    mean: Tensor
    variance: Tensor
    prior_variance: Tensor
    last_step: Tensor
    responses: Tensor
    gains: Tensor
    powers: Tensor
    blur: Tensor
    strength: Tensor

    @classmethod
    def of(
        cls, model: LinkModel, mean: Tensor, variance: Tensor, prior: Tensor, step: Tensor
    ) -> "ChannelBelief":
        gains = model.tiles.gains(mean)
        powers = power(gains).contiguous()
        tiles = gains, powers, model.tiles.neighbours(powers)
        gain = total(total_energy(mean) + variance.sum((-2, -1)), 1)
        strength = gain / gain.mean(1, keepdim=True)
        return cls(mean, variance, prior, step, mean @ model.over_frequency, *tiles, strength)

    @classmethod
    def from_prior(cls, model: LinkModel, prior: Tensor) -> "ChannelBelief":
        """Before any sample is seen."""
        zeros = model.over_frequency.new_zeros(prior.shape)
        return cls.of(model, zeros, prior, prior, zeros)

    @property
    def error(self) -> Tensor:
        """The power of the channel's error ``(B, A, U)``."""
        return self.variance.sum((-2, -1))

    @property
    def determination(self) -> Tensor:
        """How far the frame fixes each coefficient, from 0 to 1."""
        return (1 - self.variance / self.prior_variance).clamp_min(0)


@dataclass(frozen=True)
class PhaseBelief:
    """The phase noise of O oscillators: one that all streams share, or one for each.

    Attributes:
        spectrum: Of the phase and its mirror image, which makes a cosine transform ``(B, O, N/2)``.
        phase: φ ``(B, O, N)`` [rad].
        variance: σ² ``(B, O)`` [rad² a sample].
        is_unknown: Whether σ² is to be learned ``(B, 1)``.
        freedom: The real values that the phase has taken from the frame ``(B, O)``.
        derotated: The frames ``(B, A, N)``, without a shared φ.
        rotation: ``exp(jφ)`` of separate oscillators ``(B, U, N)``.
    """

    spectrum: Tensor
    phase: Tensor
    variance: Tensor
    is_unknown: Tensor
    freedom: Tensor
    derotated: Tensor
    rotation: Tensor | None


@dataclass(frozen=True)
class SymbolBelief:
    """The two messages of expectation propagation about the data, and the posterior that they give.

    Attributes:
        cavity: From the samples ``(B, U, S)``, with its ``cavity_variance``.
        site: From the constellation and the code ``(B, U, S)``, with a ``site_variance (B, U, G)``.
        mean: With ``variance (B, U, G)``, the posterior.
    """

    cavity: Tensor
    cavity_variance: Tensor
    site: Tensor
    site_variance: Tensor
    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class BitBelief:
    """LLRs ``(B, U, bits)``, as ``log P(1)/P(0)``.

    Attributes:
        prior: The user's.
        from_code: What the decoder adds.
        llr: The posterior.
        decoding: The decoder's state, with the batch shape ``(B, U, blocks)``.
        flips: The share of the bits whose sign the last layer changed ``(B, U)``.
        steady: The last layers in a row that changed none ``(B, U)``.
    """

    prior: Tensor
    from_code: Tensor
    llr: Tensor
    decoding: Decoding | None
    flips: Tensor
    steady: Tensor

    @property
    def decoded(self) -> Tensor:
        """Whether a stream's parity checks all hold ``(B, U)``; never without a code."""
        if self.decoding is None:
            return torch.zeros_like(self.flips, dtype=torch.bool)
        return self.decoding.reliable.all(-1)


@dataclass(frozen=True)
class Misfits:
    """What the frames show over what the model expects of them; 1 where it fits.

    Attributes:
        samples: The whitened residual's power ``(B, A)``.
        quiet_bins: The same in the bins that guards keep clear ``(B, A)``.
        symbols: The cavities' distance from the constellation ``(B, U)``.
    """

    samples: Tensor
    quiet_bins: Tensor
    symbols: Tensor


@dataclass(frozen=True)
class State:
    """B frames, each antenna scaled to the power that channels of unit gain would give.

    Attributes:
        received: r ``(B, A, N)``.
        scale: What each antenna was divided by ``(B, A)``. One that cannot be used holds noise.
        noise_variance: ``(B, A)``.
        memory: The controller's ``(B, U, hidden)``.
        link: What the controller is told of the link ``(B, U, features)``.
        depth: The layers so far ``(B, 1)``.
    """

    received: Tensor
    scale: Scale
    channel: ChannelBelief
    phase: PhaseBelief
    symbols: SymbolBelief
    bits: BitBelief
    noise_variance: Tensor
    misfits: Misfits
    memory: Tensor
    link: Tensor
    depth: Tensor

    @property
    def usable(self) -> Tensor:
        """Whether any antenna holds a signal ``(B,)``."""
        return ~(self.scale.invalid | self.scale.silent).all(1)

    @property
    def done(self) -> Tensor:
        """Whether the parity checks hold, or without a code whether the bits have settled ``(B,)``."""
        bits = self.bits
        settled = bits.steady >= _STEADY_LAYERS if bits.decoding is None else bits.decoded
        return settled.all(1) | ~self.usable


def first_bits(prior_llr: Tensor, code: LDPCCode | None) -> BitBelief:
    """Before any layer, given ``prior_llr (B, U, bits)``."""
    ones, decoding = torch.ones_like(prior_llr[..., 0]), None
    if code is not None:
        blocks = code.undecided(prior_llr.reshape(-1, code.n))
        decoding = map_tensors(lambda part: part.unflatten(0, (*prior_llr.shape[:2], -1)), blocks)
    return BitBelief(prior_llr, torch.zeros_like(prior_llr), prior_llr, decoding, ones, 0 * ones)


def first_state(
    model: LinkModel, frames: Tensor, variance: Tensor, bits: BitBelief, hidden_size: int
) -> State:
    """For ``frames (B, A, N)`` of any scale. ``variance (B, 1)`` is σ², or NaN where it is to be learned."""
    (count, num_antennas, length), num_streams = frames.shape, len(model.pilots)
    unit = map_tensors(lambda part: part.unflatten(0, (count, -1)), UnitFrames.of(frames.flatten(0, 1)))
    norm = (length * (model.pilot_power + model.load).sum()).sqrt()
    received = norm * torch.where(unit.usable.unsqueeze(-1), unit.values, model.noise)
    real = received.real
    prior = model.prior.expand(count, num_antennas, num_streams, -1, -1)
    symbols, ones = (
        received.new_zeros(count, num_streams, model.data_bins.shape[1]),
        real.new_ones(count, num_streams, 1),
    )
    oscillators = count, 1 if model.shared_oscillator else num_streams
    bands = ones.expand(-1, -1, model.num_bands)
    return State(
        received=received,
        scale=Scale(unit.norm / norm, unit.norm / norm, unit.invalid, unit.silent),
        channel=ChannelBelief.from_prior(model, prior),
        phase=PhaseBelief(
            spectrum=received.new_zeros(*oscillators, len(model.roughness)),
            phase=real.new_zeros(*oscillators, length),
            variance=variance.nan_to_num(_FIRST_DRIFT / length).expand(oscillators),
            is_unknown=variance.isnan(),
            freedom=real.new_zeros(oscillators),
            derotated=received,
            rotation=None if model.shared_oscillator else received.new_ones(*oscillators, length),
        ),
        symbols=SymbolBelief(symbols, ones.expand_as(symbols), symbols, bands, symbols, bands),
        bits=bits,
        noise_variance=real.new_full((count, num_antennas), _FIRST_NOISE),
        misfits=Misfits(real.new_ones(count, num_antennas), real.new_ones(count, num_antennas), ones[..., 0]),
        memory=real.new_zeros(count, num_streams, hidden_size),
        link=torch.cat([value * ones for value in _link_features(model, num_antennas, bits.decoding)], -1),
        depth=real.new_zeros(count, 1),
    )


def _link_features(model: LinkModel, num_antennas: int, decoding: Decoding | None) -> tuple[float, ...]:
    return (
        model.demapper.bits_per_symbol / 2 - 2,
        math.log(num_antennas),
        decoding is not None,
        0 if decoding is None else 4 * decoding.message_llr.shape[-1] / decoding.extrinsic.shape[-1] - 2,
        model.quiet is not None,
        model.subcarriers is not None,
        math.log(len(model.pilots)),
        not model.shared_oscillator,
    )


def known_power(model: LinkModel, symbols: SymbolBelief) -> Tensor:
    """Of the pilots and the data's posterior means, for each sample ``(B, U)``."""
    return model.pilot_power + energy(symbols.mean) / model.length


def fitted_share(model: LinkModel, state: State) -> Tensor:
    """The share of each antenna's degrees of freedom that the channel and the phase take ``(B, A)``."""
    of_phases = total(state.phase.freedom, 1).unsqueeze(1) / (2 * state.received.shape[1])
    freedom = state.channel.determination.sum((2, 3, 4)) + of_phases
    return (freedom / model.length).clamp_max(_MOST_FITTED)
