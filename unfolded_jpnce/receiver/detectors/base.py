"""What all detectors share: checks, scaling, chunks, and frames that cannot be used."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.antennas import check_antenna_count, with_antenna_axis
from unfolded_jpnce._core.batching import chunk_length, in_chunks, map_tensors, select, with_batch_shape
from unfolded_jpnce._core.checks import DEFAULT_MEMORY_LIMIT, check_memory, check_number
from unfolded_jpnce._core.limits import check_iterations
from unfolded_jpnce._core.numerics import total_energy
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.scaling import UnitFrames
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.linalg.convolution import convolved, each_convolved
from unfolded_jpnce.link.channel import Channel
from unfolded_jpnce.link.frame import Frame, frame_facts
from unfolded_jpnce.link.stream_frames import stream_frames
from unfolded_jpnce.link.transform import extended
from unfolded_jpnce.receiver.beliefs import Gaussian, level_spacing
from unfolded_jpnce.receiver.layout import check_data_frame
from unfolded_jpnce.receiver.result import Detection, blank_unless, checked_prior, decide, no_surer_than

# As a share of the channel's power: enough to keep a faded channel's equations solvable.
_NOISE_FLOOR = {torch.complex64: 1e-6, torch.complex128: 1e-13}
# Noise alone exceeds its mean energy by this many standard deviations in one frame of a thousand.
_RESIDUAL_DEVIATIONS = 3
# Beyond this the residual no longer counts wrong bits.
_MOST_SHOWN_BER = 0.25


@dataclass(frozen=True)
class Observation:
    """B frames without their pilots' echoes, scaled to symbols of unit power in noise of unit variance.

    Attributes:
        samples: ``(B, A, N)``.
        taps: ``(B, U, A, L, N)``, at these ``lags``.
        prior: The LLRs of the streams' bits in a row ``(B, U·bits)``, if any were given.
    """

    samples: Tensor
    taps: Tensor
    lags: tuple[int, int]
    prior: Tensor | None


class Detector(Summarised, nn.Module, ABC):
    """The base of the detectors, which find the data in frames whose channel is given."""

    # Working memory of a chunk on a CPU, where it should stay near the cache.
    _cpu_chunk_bytes = 32 * 2**20
    # By default that of the frames.
    _working_dtype: torch.dtype | None = None

    def __init__(self, frame: Frame | Sequence[Frame], iterations: int, num_antennas: int) -> None:
        super().__init__()
        self.frames = stream_frames(frame)
        self.stream_axis = () if isinstance(frame, Frame) else (len(self.frames),)
        self.frame = check_data_frame(self.frames[0])
        self.num_antennas = check_antenna_count(num_antennas)
        self.iterations = check_iterations("iterations", iterations, 0)

    @abstractmethod
    def _frame_bytes(self, num_lags: int) -> int:
        """The working memory of one frame."""

    @abstractmethod
    def _detect(self, seen: Observation) -> Detection:
        """Of batch shape ``(B, U)``."""

    def _check_size(self, num_lags: int = 1, remedy: str = "use shorter frames, or OAMPDetector") -> None:
        subject = f"detecting a frame of {self.frame.num_subcarriers} samples"
        check_memory(subject, self._frame_bytes(num_lags), DEFAULT_MEMORY_LIMIT, remedy)

    @at_full_precision
    def forward(
        self,
        received: Tensor,
        channel: Channel,
        noise_variance: float | Tensor | None = None,
        prior_llr: Tensor | None = None,
    ) -> Detection:
        """Detect the data in ``received (..., N)``. A frame that cannot be used gets zero LLRs.

        Args:
            channel: An estimate, or a true channel. An estimate's expected error
                is counted as more noise.
            noise_variance: One value, or one for each frame and antenna; by default that of the estimate.
            prior_llr: ``log P(1)/P(0)`` of the sent bits ``(..., num_bits)``, from a decoder of yours.
        """
        length = self.frame.num_subcarriers
        frames = with_antenna_axis("received", received, length, self.num_antennas)
        if not isinstance(channel, Channel):
            raise TypeError(f"channel must be a ChannelEstimate or a Channel, got {type(channel).__name__}")
        batch = frames.shape[:-2]
        if channel.phase.shape != (*batch, *self.stream_axis, *received.shape[len(batch) :]):
            streams = f" and there are {len(self.frames)} streams" if self.stream_axis else ""
            raise ValueError(
                f"channel describes frames of shape {tuple(channel.phase.shape)}, "
                f"but received has shape {tuple(received.shape)}{streams}"
            )
        count, axes = batch.numel(), channel.phase.ndim - 1
        shape = count, len(self.frames), self.num_antennas
        channel = map_tensors(lambda part: part.reshape((*shape, *part.shape[axes:])), channel)
        noise = self._total_noise(channel, noise_variance, received.shape[:-1])
        frames, batch = frames.reshape(count, *frames.shape[-2:]), torch.Size((*batch, *self.stream_axis))
        prior = checked_prior(prior_llr, batch, self.frame.num_bits, received)
        prior = None if prior is None else prior.view(count, len(self.frames) * self.frame.num_bits)
        if count == 0:
            samples = frames.new_zeros(1, *frames.shape[1:])
            found = self._detect(
                Observation(samples, frames.new_ones(1, *shape[1:], 1, length), (0, 0), None)
            )
        else:
            self._check_size(num_lags := channel.lags[1] - channel.lags[0] + 1, "give the channel fewer lags")
            found = in_chunks(
                lambda rows: self._chunk(
                    frames[rows], select(channel, rows), noise[rows], select(prior, rows)
                ),
                count,
                chunk_length(received, self._frame_bytes(num_lags), self._cpu_chunk_bytes),
            )
        found = map_tensors(lambda part: part.flatten(0, 1), found.to(received.dtype))
        return replace(with_batch_shape(found, batch), has_streams=bool(self.stream_axis))

    def _facts(self) -> Facts:
        facts = {**frame_facts(self.frame), "iterations": self.iterations, "num_antennas": self.num_antennas}
        return facts | ({"num_streams": len(self.frames)} if self.stream_axis else {})

    def _total_noise(self, channel: Channel, given: float | Tensor | None, shape: torch.Size) -> Tensor:
        """``(B, A)``, for a ``channel (B, U, A)`` and what was ``given`` for frames of that ``shape``."""
        if given is None:
            if not isinstance(channel, ChannelEstimate):
                raise ValueError("noise_variance is needed with a true channel")
            noise = channel.noise_variance.amax(1).double()
        else:
            level = given if isinstance(given, Tensor) else check_number("noise_variance", given, 0)
            noise = torch.as_tensor(level, dtype=torch.float64, device=channel.phase.device)
            noise = noise.expand(shape).reshape(len(channel.phase), self.num_antennas)
        if isinstance(channel, ChannelEstimate) and channel.expected_error is not None:
            # The estimate was fitted to the pilots, so it is on the data that its error shows.
            error = channel.expected_error.sum(1)
            return noise + error * len(self.frame.data_indices) / self.frame.num_subcarriers**2
        return noise

    def _chunk(self, received: Tensor, channel: Channel, noise: Tensor, prior: Tensor | None) -> Detection:
        dtype, unit = (
            self._working_dtype or received.dtype,
            UnitFrames.of_antennas(received.to(torch.complex128)),
        )
        taps = channel.taps().to(torch.complex128) / unit.norm[:, None, :, None, None]
        noise, strength = noise / unit.norm.square(), total_energy(taps).sum(1) / self.frame.num_subcarriers
        live = unit.usable & (strength * (noise + 1)).isfinite() & (strength > 0)
        # Each antenna is scaled to unit noise, and one that cannot be used to nothing.
        noise = torch.where(live, noise.maximum(_NOISE_FLOOR[dtype] * strength), 1)
        weights = (live * noise.rsqrt()).unsqueeze(-1)
        taps = torch.where(live[:, None, :, None, None], taps, 0) * weights[:, None, :, None]
        samples = weights * unit.values
        for own, own_taps in zip(self.frames, taps.unbind(1), strict=True):
            pilots = own.pilot_signal(taps.dtype, taps.device)
            samples = samples - convolved(own_taps, extended(pilots, channel.lags, own.chirp_rates[0]))
        seen = Observation(samples.to(dtype), taps.to(dtype), channel.lags, prior)
        return blank_unless(live.any(1), self._detect(seen))

    def _responses(self, seen: Observation) -> Tensor:
        """What each symbol adds to the samples, ``(B, A, U·S, N)``: the streams count as one frame."""
        parts = []
        for own, taps in zip(self.frames, seen.taps.unbind(1), strict=True):
            carriers = own.carriers(own.data_indices, taps.dtype, taps.device)
            parts.append(
                each_convolved(taps, extended(carriers, seen.lags, own.chirp_rates[0]).T.contiguous())
            )
        return torch.cat(parts, 2)

    def _checked(self, seen: Observation, found: Detection) -> Detection:
        """No surer than the residual allows. It shows a loop that is stuck, and a channel that is wrong."""
        left = seen.samples
        for own, taps, symbols in zip(self.frames, seen.taps.unbind(1), found.symbols.unbind(1), strict=True):
            bins = torch.tensor(own.data_indices).to(left.device)
            sent = own.transform.modulate(torch.zeros_like(left[:, 0]).index_copy(1, bins, symbols.detach()))
            left = left - convolved(taps, extended(sent, seen.lags, own.chirp_rates[0]))
        excess = total_energy(left) - left[0].numel() - _RESIDUAL_DEVIATIONS * math.sqrt(left[0].numel())
        # What a symbol adds to it when it is taken for a neighbour, which is one wrong bit.
        gain = total_energy(seen.taps).sum(2) / self.frame.num_subcarriers
        wrong = excess.unsqueeze(-1) / (level_spacing(self.frame.qam_order) ** 2 * gain).clamp_min(1)
        return no_surer_than(found, (wrong / self.frame.num_bits).clamp(0, _MOST_SHOWN_BER))

    def _decided(self, cavity: Gaussian, prior: Tensor | None) -> Detection:
        """Of batch shape ``(B, U)``, from what the samples say of those U·S symbols."""
        whole = decide(cavity, self.frame.qam_order, prior)
        return map_tensors(lambda part: part.unflatten(1, (len(self.frames), -1)), whole)
