"""Detection of the data in a frame whose channel is given."""

from collections.abc import Sequence
from dataclasses import replace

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
from unfolded_jpnce.link.channel import Channel
from unfolded_jpnce.link.frame import Frame, frame_facts
from unfolded_jpnce.link.stream_frames import stream_frames
from unfolded_jpnce.receiver.beliefs import Gaussian
from unfolded_jpnce.receiver.detectors.known_channel import equalized
from unfolded_jpnce.receiver.layout import Layout, check_data_frame
from unfolded_jpnce.receiver.propagation.dense_solver import DenseSolver
from unfolded_jpnce.receiver.result import (
    Detection,
    blank_unless,
    checked_prior,
    decide,
    expected_ber,
    no_surer_than,
)

# Float64 matrices, which should stay near the cache.
_CPU_CHUNK_BYTES = 32 * 2**20
# As a share of the channel's power: enough to keep a faded channel's equations solvable in float64.
_NOISE_FLOOR = 1e-13
# Later iterations correct few more symbols, but grow sure of wrong ones. This one expects the last's errors.
_CALIBRATED_ITERATIONS = 3


class EPDetector(Summarised, nn.Module):
    """Detection on a given channel by expectation propagation: MMSE steps with ever better priors.

    Call it as ``detector(received, channel, noise_variance)`` on frames ``(..., N)``, for a
    :class:`Detection`. Its LLRs have gradients. It costs N³, and refuses frames beyond N = 2,896.

    Args:
        frame: The layout of the frames, or a list with that of each stream. The channel then has the batch
            shape ``(..., U, A)``, the result ``(..., U)``, and the cost is that of U times the samples.
        iterations: The iterations after the first.
        num_antennas: With more than one, ``received`` and the channel have an antenna axis, ``(..., A, N)``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
        >>> found = uj.EPDetector(uj.Frame())(sent.received, sent.channel, sent.noise_variance)
        >>> torch.equal(found.bits, sent.bits)
        True
    """

    def __init__(self, frame: Frame | Sequence[Frame], iterations: int = 10, num_antennas: int = 1) -> None:
        super().__init__()
        self.frames = stream_frames(frame)
        self.stream_axis = () if isinstance(frame, Frame) else (len(self.frames),)
        self.frame, length = check_data_frame(self.frames[0]), self.frames[0].num_subcarriers
        self.num_antennas = check_antenna_count(num_antennas)
        # About eight real matrices of 2N × 2N in float64, and three for each further antenna.
        self._frame_bytes = 32 * len(self.frames) * (5 * len(self.frames) + 3 * num_antennas) * length**2
        subject = f"detecting a frame of {length} samples"
        check_memory(subject, self._frame_bytes, DEFAULT_MEMORY_LIMIT, "use shorter frames, or JointReceiver")
        self.iterations = check_iterations("iterations", iterations, 0)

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
            channel: A :class:`ChannelEstimate`, or a true channel. An estimate's expected error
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
            nothing = Gaussian.unknown(1, len(self.frame.data_indices), received)
            detection = decide(nothing, self.frame.qam_order)
        else:
            detection = in_chunks(
                lambda rows: self._detect(
                    frames[rows], select(channel, rows), noise[rows], select(prior, rows)
                ),
                count,
                chunk_length(received, self._frame_bytes, _CPU_CHUNK_BYTES),
            )
            detection = map_tensors(lambda part: part.flatten(0, 1), detection)
        return replace(with_batch_shape(detection, batch), has_streams=bool(self.stream_axis))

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

    def _detect(self, received: Tensor, channel: Channel, noise: Tensor, prior: Tensor | None) -> Detection:
        """Of batch shape ``(B, U)``. The streams' symbols are solved for as one frame's."""
        # Float64 throughout: the normal equations square a faded channel's condition number.
        frame, unit = self.frame, UnitFrames.of_antennas(received.to(torch.complex128))
        taps = channel.taps().to(torch.complex128) / unit.norm[:, None, :, None, None]
        noise, strength = noise / unit.norm.square(), total_energy(taps).sum(1) / frame.num_subcarriers
        live = unit.usable & (strength * (noise + 1)).isfinite() & (strength > 0)
        # Each antenna is scaled to unit noise, and one that cannot be used to nothing.
        weights = (live * torch.where(live, noise.maximum(_NOISE_FLOOR * strength), 1).rsqrt()).unsqueeze(-1)
        data, responses = weights * unit.values, []
        for own, stream_taps in zip(self.frames, taps.unbind(1), strict=True):
            layout = Layout(own, channel.lags, taps[:0])
            # The layout's frame has unit energy.
            scaled = (
                torch.where(live[..., None, None], stream_taps, 0) * weights.unsqueeze(-1) / layout.amplitude
            )
            data = data - layout.echoes(scaled, layout.pilots)
            responses.append(DenseSolver(layout).responses(scaled))
        given = torch.cat(responses, 2), data, torch.ones_like(noise[:, :1])
        cavities = equalized(*given, frame.qam_order, self.iterations, prior)

        def decided(cavity: Gaussian) -> Detection:
            whole = decide(
                map_tensors(lambda part: part.to(received.real.dtype), cavity), frame.qam_order, prior
            )
            return map_tensors(lambda part: part.unflatten(1, (len(self.frames), -1)), whole)

        found = decided(cavities[-1])
        if self.iterations > _CALIBRATED_ITERATIONS:
            found = no_surer_than(found, expected_ber(decided(cavities[_CALIBRATED_ITERATIONS]).extrinsic))
        return blank_unless(live.any(1), found)


class MMSEDetector(EPDetector):
    """The paper's linear MMSE detector, unbiased and aware of the estimate's error.

    Call it as ``detector(received, channel, noise_variance)`` on frames ``(..., N)``, for a
    :class:`Detection`. Its LLRs have gradients. It costs N³, and refuses frames beyond N = 2,896.

    Args:
        frame: The layout of the frames, or a list with that of each stream, as for :class:`EPDetector`.
        num_antennas: With more than one, ``received`` and the channel have an antenna axis, ``(..., A, N)``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
        >>> found = uj.MMSEDetector(uj.Frame())(sent.received, sent.channel, sent.noise_variance)
        >>> torch.equal(found.bits, sent.bits)
        True
    """

    def __init__(self, frame: Frame | Sequence[Frame], num_antennas: int = 1) -> None:
        super().__init__(frame, 0, num_antennas)
