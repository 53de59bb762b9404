"""A link's constants, and the linear operators between its symbols and its samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.numerics import power, total
from unfolded_jpnce.channel_models.diffuse.prior import DiffuseGrid
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.transform import extension
from unfolded_jpnce.receiver.unfolded.bases import Basis, bases
from unfolded_jpnce.receiver.unfolded.frame_model import NUM_PROBES, FrameModel, frame_model, probe_frames
from unfolded_jpnce.receiver.unfolded.tiles import ModeTiles, frequency_responses

# A bin is quiet if under this share of the data's usual power reaches it.
_QUIET = 0.6
# Of NUM_PROBES random channels each, which measure a symbol's exposure to about 15%.
_EXPOSURE_BATCHES = 4


@dataclass(frozen=True)
class QuietBins:
    """The K bins that guards and pilots keep partly clear of data, after the channel.

    Attributes:
        data_powers: What unit data put into each, through each mode at unit gain ``(U, Q·D, K)``.
        pilot_powers: The same for the pilots.
    """

    bins: Tensor
    data_powers: Tensor
    pilot_powers: Tensor


@dataclass(frozen=True, kw_only=True)
class LinkModel(FrameModel):
    r"""The channel as Q Doppler modes u times D delay modes p, so that applying it costs Q FFTs.

    .. math:: (H s)[n] = \sum_{q, d} w_{qd} \, u_q[n] \, (p_d * s)[n]

    Each antenna hears the sum over the streams, and has its own w for each.

    The FFTs have M points. That is N behind a cyclic prefix, and otherwise enough to hold the prefix.

    Attributes:
        shared_oscillator: Whether one phase turns all streams, at the receiver. Otherwise each has its own,
            at its transmitter.
        pilots: In their bins ``(U, N)``, with their ``pilot_power (U,)`` for each sample.
        over_time: u, at a mean power of 1 and padded with zeros ``(Q, M)``.
        over_frequency: The spectra of p ``(D, M)``.
        prior: The first variances of w ``(Q, D)``, which add up to 1.
        prefix_index: With ``prefix_factor``, what each of the M samples repeats, unless the prefix is cyclic.
        exposure: How far each symbol's echoes resemble the pilots', at a mean of 1 unless guards part them.
        noise: A fixed white sequence of unit norm ``(N,)``, which stands in for a frame that cannot be used.
        roughness: What each cosine mode of the phase adds to the sum of its squared steps.
    """

    shared_oscillator: bool
    pilot_power: Tensor
    pilots: Tensor
    dopplers: Basis
    delays: Basis
    over_time: Tensor
    over_frequency: Tensor
    prior: Tensor
    prefix_index: Tensor | None
    prefix_factor: Tensor | None
    exposure: Tensor
    noise: Tensor
    roughness: Tensor
    tiles: ModeTiles
    quiet: QuietBins | None = None

    def sent(self, symbols: Tensor) -> Tensor:
        """The samples ``(B, U, N)`` that carry the pilots and ``symbols (B, U, S)``."""
        return self._samples(self._bins(self.pilots, symbols))

    def spectrum(self, symbols: Tensor) -> Tensor:
        """Of what is :meth:`sent`, ``(B, U, M)``."""
        return self.spectrum_of_samples(self.sent(symbols))

    def spectrum_of_samples(self, samples: Tensor) -> Tensor:
        if self.prefix_index is not None and self.prefix_factor is not None:
            samples = samples[..., self.prefix_index] * self.prefix_factor
        return torch.fft.fft(samples, norm="ortho")

    def through(self, responses: Tensor, spectrum: Tensor) -> Tensor:
        """``H s (B, A, N)``, given each Doppler mode's frequency response ``(B, A, U, Q, M)``."""
        filtered = torch.fft.ifft(total(responses * spectrum[:, None, :, None], 2), norm="ortho")
        return (filtered * self.over_time).sum(2)[..., : self.length]

    def by_mode(self, samples: Tensor) -> Tensor:
        """The spectra ``(B, A, 1, Q, M)`` of ``samples (B, A, N)`` times each Doppler mode."""
        if self.prefix_index is not None:
            samples = pad(samples, (0, len(self.prefix_index) - self.length))
        return torch.fft.fft(samples[:, :, None, None] * self.over_time, norm="ortho")

    def matched(self, responses: Tensor, modes: Tensor) -> Tensor:
        """``Hᴴ z`` in the data's bins ``(B, U, S)``, given z :meth:`by_mode`."""
        return self.demodulated(self.matched_samples(responses, modes))

    def matched_samples(self, responses: Tensor, modes: Tensor) -> Tensor:
        """The same as samples ``(B, U, N)``, which still hold the transmitters' phase."""
        # An axis at a time, and with the smaller factor conjugated: together twice as fast.
        spectrum = total(responses * modes.conj(), 1).sum(2).conj()
        sent: Tensor = torch.fft.ifft(spectrum, norm="ortho")
        if self.prefix_index is not None and self.prefix_factor is not None:
            blank = sent.new_zeros(*sent.shape[:-1], self.length)
            sent = blank.index_add(-1, self.prefix_index, sent * self.prefix_factor.conj())
        return sent

    def by_oscillator(self, values: Tensor) -> Tensor:
        """The sum over each oscillator's streams, from ``(B, U, ...)`` to ``(B, O, ...)``."""
        return total(values, 1).unsqueeze(1) if self.shared_oscillator else values

    def cosine_modes(self, values: Tensor) -> Tensor:
        """The spectrum of real ``values (..., N)`` and their mirror image, ``(..., N/2)``."""
        return torch.fft.rfft(torch.cat((values, values.flip(-1)), -1))[..., : len(self.roughness)]


def link_model(frames: Sequence[Frame], grid: DiffuseGrid, shared_oscillator: bool = False) -> LinkModel:
    """For a frame of each stream, in double precision on the CPU."""
    frame = frames[0]
    length, (first, last), rate = frame.num_subcarriers, grid.pulse.lags, frame.transform.prefix_rate
    (dopplers, delays), probes = bases(grid, length, frame.qam_order), probe_frames(length)
    times = torch.arange(next_fast_len(length + last - first), device="cpu")
    index, factor = extension(times - len(times) * (times >= len(times) - last), rate, probes)
    is_cyclic = bool(((factor - 1).abs() < 1e-9).all())
    size, pending = length if is_cyclic else len(times), probes.real[0, :0]
    model = LinkModel(
        **vars(frame_model(frames, ModeTiles.of(grid, dopplers, delays), is_cyclic)),
        shared_oscillator=shared_oscillator or len(frames) == 1,
        pilot_power=pending,
        pilots=pending,
        dopplers=dopplers,
        delays=delays,
        over_time=pad(dopplers.modes * math.sqrt(length), (0, size - length)).to(torch.complex128),
        over_frequency=frequency_responses(delays, first, size),
        prior=torch.outer(dopplers.powers, delays.powers),
        prefix_index=None if is_cyclic else index,
        prefix_factor=None if is_cyclic else factor,
        exposure=pending,
        noise=probes[0] / math.sqrt(length),
        roughness=(2 * (times[: length // 2].double() * (math.pi / 2 / length)).sin()).square(),
    )
    return with_pilots(replace(model, quiet=_quiet_bins(model, probes)), [own.detach() for own in frames])


def with_pilots(model: LinkModel, frames: Sequence[Frame]) -> LinkModel:
    """With all that follows from the pilots' values, and with their gradients if they are tensors."""
    signals = torch.stack([own.pilot_signal(torch.complex128, "cpu") for own in frames])
    pilots = model.waveform.demodulate(signals)
    model = replace(model, pilots=pilots, pilot_power=power(pilots).mean(-1))
    if model.quiet is not None:
        powers = torch.stack([_mode_powers(model, own[None]) for own in pilots])[..., model.quiet.bins]
        model = replace(model, quiet=replace(model.quiet, pilot_powers=powers))
    return replace(model, exposure=_exposure(model))


def _exposure(model: LinkModel) -> Tensor:
    """The pilots go through a random error of the channel, and are matched with a random channel."""
    generator, heard = torch.Generator().manual_seed(0), 0 * model.roughness[0]
    pilots = model.spectrum_of_samples(model.waveform.modulate(model.pilots.unsqueeze(0)))
    for _ in range(_EXPOSURE_BATCHES):
        shape = 2, NUM_PROBES, 1, len(model.pilots), *model.prior.shape
        error, channel = torch.randn(shape, dtype=torch.complex128, device="cpu", generator=generator)
        # Weak modes are fitted less than strong ones, but not in proportion.
        echoes = model.through((error * model.prior**0.3) @ model.over_frequency, pilots)
        heard = heard + power(
            model.matched((channel * model.prior**0.5) @ model.over_frequency, model.by_mode(echoes))
        ).sum(0)
    return heard / heard.mean().clamp_min(1e-2 * _EXPOSURE_BATCHES * NUM_PROBES * model.pilot_power.sum())


def _quiet_bins(model: LinkModel, probes: Tensor) -> QuietBins | None:
    """Measured, and not worked out from a chirp, so that it holds for any waveform."""
    blank = torch.zeros_like(probes)
    data = torch.stack(
        [_mode_powers(model, blank.index_copy(1, own, probes[:, own])) for own in model.data_bins]
    )
    (bins,) = (model.prior.flatten() @ data.mean(0) < _QUIET).nonzero(as_tuple=True)
    return QuietBins(bins, data[..., bins], torch.zeros_like(data[..., bins])) if len(bins) else None


def _mode_powers(model: LinkModel, bins: Tensor) -> Tensor:
    """What the frames ``bins`` put into each bin on average, through each mode at unit gain ``(Q·D, N)``."""
    heard = 0 * model.roughness[0]
    for spectrum in model.spectrum_of_samples(model.waveform.modulate(bins)):
        delayed = torch.fft.ifft(model.over_frequency * spectrum, norm="ortho")
        echoes = (model.over_time.unsqueeze(1) * delayed).flatten(0, 1)[:, : model.length]
        heard = heard + power(model.waveform.demodulate(echoes))
    return heard / len(bins)
