"""The public class: its settings, checks and chunks."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Self

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.antennas import check_antenna_count, with_antenna_axis
from unfolded_jpnce._core.batching import (
    chunk_length,
    in_shared_chunks,
    map_tensors,
    select,
    with_batch_shape,
    without_gradients,
)
from unfolded_jpnce._core.checks import (
    DEFAULT_MEMORY_LIMIT,
    check_integer,
    check_memory,
    check_number,
    check_signal,
    check_tensor,
)
from unfolded_jpnce._core.compiling import one_operation
from unfolded_jpnce._core.constants import Constants
from unfolded_jpnce._core.limits import MOST_ITERATIONS, check_iterations, check_phase_noise
from unfolded_jpnce._core.precision import assert_exact_products, at_full_precision
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce._core.threads import chunk_threads, without_torch_threads
from unfolded_jpnce._core.tracing import check_can_stop, is_traced
from unfolded_jpnce._jit.dispatch import is_compiled
from unfolded_jpnce.channel_models.diffuse.prior import DiffuseGrid
from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.estimators.estimate import Status
from unfolded_jpnce.estimators.training_range import OutsideTrainingWarning
from unfolded_jpnce.link.frame import Frame, frame_facts
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, Pulse
from unfolded_jpnce.link.qam import BPSK
from unfolded_jpnce.link.stream_frames import check_pilots_apart, stream_frames
from unfolded_jpnce.link.waveforms import Waveform
from unfolded_jpnce.receiver.layout import check_code_fits, check_data_frame
from unfolded_jpnce.receiver.result import ReceiverResult, checked_prior
from unfolded_jpnce.receiver.unfolded.layer import Layer
from unfolded_jpnce.receiver.unfolded.model import LinkModel, link_model, with_pilots
from unfolded_jpnce.receiver.unfolded.state import State, first_bits, first_state
from unfolded_jpnce.receiver.unfolded.trials import Trials
from unfolded_jpnce.receiver.unfolded.weights import SHIPPED, Coverage, load_layer, save_layer

# Beyond this no frame shows its channel.
_MOST_CELLS_PER_SAMPLE = 2
# Fewer frames would not share the operations' overhead, and more would leave the cache.
_CPU_CHUNK_BYTES = 96 * 2**20
# With fewer samples for each, threads mostly wait for the interpreter.
_THREAD_SAMPLES = 2**15


class UnfoldedReceiver(Summarised, nn.Module):
    """Decodes frames by one learned loop over the channel, the phase noise, the symbols and the code.

    Each layer is FFTs and element-wise products, so its cost grows as N. A frame stops when its parity
    checks hold, or without a code when its bits no longer change. One that is not reliable is retried with a
    fresh channel. It suits diffuse channels and frames of 128 samples or more; shorter ones, and few paths in
    wide ranges, are for :class:`JointReceiver`.

    Call it on frames ``(..., N)``, for a :class:`ReceiverResult`. Given a list of frames, it separates that
    many streams: the result has the batch shape ``(..., U)``, and its channel ``(..., U, A)``.

    Args:
        frame: The layout of the frames, in any waveform, with 4- to 256-QAM; or a list of 1 to 4, one for
            each stream, as from :func:`design_streams`.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        phase_noise_variance: σ² [rad² a sample]; 0 is an ideal oscillator, and ``None`` learns it.
        pulse: sinc, periodic or raised_cosine for continuous delays seen through that filter.
        lags: The first and last lag of the pulse [samples].
        rolloff: Excess bandwidth of the raised cosine.
        num_antennas: Up to 8, on one oscillator. With more than one, ``received`` is ``(..., A, N)``.
        code: Of each frame's bits. If they are several blocks in a row, so is the ``message``.
        weights: ``"default"`` for the shipped ones, a file from training, or another receiver's ``layer``.
        num_layers: The most in a trial.
        max_retries: The most trials after the first.
        early_stop: Leave out the frames that are done. Without it the result is the same, every frame
            takes every layer, and nothing is read back to the host.
        chunk_size: Frames that a thread works at a time; by default what suits the device.
        memory_limit: The most working memory that one frame, or one default chunk, may need [bytes].
        shared_oscillator: The streams have one phase noise, as from one transmitter, and not one each.

    Attributes:
        frames: The frame of each stream; ``frame`` is the first.
        layer: The module that every layer runs. Its ``channel``, ``phase``, ``prior``, ``symbols`` and
            ``decoder`` are the steps. Loaded weights are frozen until ``requires_grad_()``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame, generator = uj.design_frame(256, 6, 1), torch.Generator().manual_seed(0)
        >>> code = uj.LDPCCode(k=256, n=frame.num_bits, bits_per_symbol=2)
        >>> message = torch.randint(2, (4, code.k), dtype=torch.uint8, generator=generator)
        >>> link = uj.Link(frame, uj.JakesChannel(20, 6, 1, pulse="sinc"))
        >>> sent = link.simulate(4, 14, 1e-4, generator=generator, bits=code.encode(message))
        >>> result = uj.UnfoldedReceiver(frame, 6, 1, pulse="sinc", code=code)(sent.received)
        >>> torch.equal(result.message, message), result.reliable
        (True, tensor([True, True, True, True]))
    """

    @at_full_precision
    def __init__(
        self,
        frame: Frame | Sequence[Frame],
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float | None = None,
        *,
        pulse: str | None = None,
        lags: Sequence[int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
        num_antennas: int = 1,
        code: LDPCCode | None = None,
        weights: str | PathLike[str] | Layer = SHIPPED,
        num_layers: int = 20,
        max_retries: int = 1,
        early_stop: bool = True,
        chunk_size: int | None = None,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
        shared_oscillator: bool = False,
    ) -> None:
        super().__init__()
        self.frames, self._has_stream_axis = stream_frames(frame), not isinstance(frame, Frame)
        self.frame = frame = check_data_frame(self.frames[0])
        self.code, self.shared_oscillator, length = code, shared_oscillator, frame.num_subcarriers
        if frame.qam_order == BPSK:
            raise ValueError("UnfoldedReceiver takes a qam_order of 4 to 256; JointReceiver takes BPSK")
        check_code_fits(frame, code)
        self.pulse = Pulse.covering(max_delay, length, pulse, lags, rolloff)
        self.max_delay, self.max_doppler = float(max_delay), check_number("max_doppler", max_doppler, 0)
        frame.check_prefix(max_delay)
        if phase_noise_variance is not None:
            phase_noise_variance = check_phase_noise(phase_noise_variance)
        self.phase_noise_variance, self.num_antennas = phase_noise_variance, check_antenna_count(num_antennas)
        self.num_layers = check_iterations("num_layers", num_layers)
        self.max_retries = check_integer("max_retries", max_retries, 0, MOST_ITERATIONS // num_layers)
        self.early_stop = early_stop
        self.chunk_size = None if chunk_size is None else check_integer("chunk_size", chunk_size, 1)
        self.memory_limit = check_integer("memory_limit", memory_limit, 1)
        self._check_size()
        check_pilots_apart(self.frames, self.max_delay, self.max_doppler)
        self.layer, self.trained_for = (weights, None) if isinstance(weights, Layer) else load_layer(weights)
        grid = DiffuseGrid(self.pulse, self.max_delay, self.max_doppler)
        self._model = Constants(link_model(self.frames, grid, shared_oscillator))
        self._place_constants()
        if self.trained_for is not None and (text := "; and ".join(self.trained_for.against(self.coverage))):
            advice = "Frames may be lost: fine-tune with `unfolded-jpnce train --task unfolded_receiver`"
            warnings.warn(f"the weights were trained {text}. {advice}", OutsideTrainingWarning, stacklevel=3)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._place_constants()
        return self

    def _place_constants(self) -> None:
        """Beside the weights. A traced call cannot keep its copies, and would make them in every layer."""
        like = next(self.parameters()).detach().new_empty(1, 0)
        self._model.like(like)
        if self.code is not None:
            self.code.undecided(like)

    @property
    def coverage(self) -> Coverage:
        """What weights must have been trained on to suit this link."""
        length = self.frame.num_subcarriers
        cells, drift = (
            (self.max_delay + 1) * (2 * self.max_doppler + 1),
            (self.phase_noise_variance or 0) * length,
        )
        counts = self.frame.qam_order, self.num_antennas, len(self.frames)
        return Coverage(length, length, cells / length, drift, *counts)

    def _check_size(self) -> None:
        length = self.frame.num_subcarriers
        if self.coverage.cells_per_sample > _MOST_CELLS_PER_SAMPLE:
            raise ValueError(
                f"max_delay={self.max_delay:g} and max_doppler={self.max_doppler:g} span more cells than "
                f"{length} samples can tell apart. The ranges' units are samples and subcarrier spacings"
            )
        # Building the model holds a few copies of every mode's echo, in double precision.
        modes = (self.max_delay + 7) * (2 * self.max_doppler + 4)
        # Telling the streams' pilots apart holds a few matrices over all their cells.
        cells = (len(self.frames) > 1) * len(self.frames) * self.coverage.cells_per_sample * length
        values = max(4 * modes * length, 4 * cells * (cells + length), self._frame_values)
        needed = values * torch.complex128.itemsize
        check_memory(f"decoding a frame of {length} samples", needed, self.memory_limit, "narrow the ranges")

    @property
    def _frame_values(self) -> float:
        """The complex values that a frame needs at once: states, and a layer's temporaries."""
        frame, doppler_modes = self.frame, 2 * self.max_doppler + 4
        blocks = 0 if self.code is None else 4 * self.code.num_edges * frame.num_bits / self.code.n
        samples = frame.num_subcarriers * (self.num_antennas * (10 * doppler_modes + 40) + 40)
        return len(self.frames) * (samples + blocks + frame.num_bits * (10 + math.isqrt(frame.qam_order)))

    def _facts(self) -> Facts:
        facts: Facts = {
            **frame_facts(self.frame),
            "max_delay": self.max_delay,
            "max_doppler": self.max_doppler,
        }
        facts["phase_noise_variance"] = self.phase_noise_variance
        if self.pulse.is_continuous:
            facts.update(pulse=self.pulse.shape, lags=self.pulse.lags)
        if self.num_antennas > 1:
            facts["num_antennas"] = self.num_antennas
        if self._has_stream_axis:
            facts.update(num_streams=len(self.frames), shared_oscillator=self.shared_oscillator)
        return facts | ({} if self.code is None else {"code": (self.code.k, self.code.n)})

    def save(self, path: str | PathLike[str]) -> None:
        """Write the weights as ``.safetensors``, atomically. They hold nothing of the link."""
        save_layer(path, self.layer, self.trained_for)

    @one_operation
    @at_full_precision
    def forward(self, received: Tensor, prior_llr: Tensor | None = None) -> ReceiverResult:
        """Decode ``received (..., N)``, prefix removed, at any scale.

        Args:
            prior_llr: ``log P(1)/P(0)`` of the sent bits ``(..., num_bits)``, from a decoder of yours.
                With streams it is ``(..., U, num_bits)``.
        """
        frames = with_antenna_axis("received", received, self.frame.num_subcarriers, self.num_antennas)
        batch, frames = frames.shape[:-2], frames.reshape(-1, *frames.shape[-2:])
        streams = (len(self.frames),) * self._has_stream_axis
        prior = checked_prior(prior_llr, torch.Size((*batch, *streams)), self.frame.num_bits, received)
        prior = None if prior is None else prior.unflatten(0, (len(frames), len(self.frames)))
        if len(frames) == 0:
            frames, prior = frames.new_zeros(1, *frames.shape[1:]), None
        if self.early_stop:
            check_can_stop(frames)
        assert_exact_products(frames)
        inputs: list[Tensor | Frame] = [frames, *self.frames, *self.parameters()]
        inputs += [] if prior is None else [prior]
        if is_traced() or torch.is_grad_enabled() and any(part.requires_grad for part in inputs):
            return with_batch_shape(self._decode_all(frames, prior), batch)
        with torch.no_grad(), without_torch_threads(is_compiled(frames)):
            with without_gradients(frames):
                result = self._decode_all(frames, prior)
            return with_batch_shape(result, batch)

    @at_full_precision
    def first_state(
        self, frames: Tensor, prior_llr: Tensor | None = None, variance: Tensor | None = None
    ) -> State:
        """The state before the first layer, for training and inspection.

        Args:
            frames: ``(B, A, N)``, with the antennas' axis even for one.
            prior_llr: ``(B, U, num_bits)``, with the streams' axis even for one.
            variance: Each frame's own σ² ``(B,)``, or NaN where it is to be learned.
        """
        return self._first_state(
            self._model_like(check_signal("frames", frames)), frames, prior_llr, variance
        )

    def _model_like(self, frames: Tensor) -> LinkModel:
        if any(own.requires_grad for own in self.frames):
            return Constants(with_pilots(self._model.original, self.frames)).like(frames)
        return self._model.like(frames)

    def _first_state(
        self, model: LinkModel, frames: Tensor, prior_llr: Tensor | None, variance: Tensor | None = None
    ) -> State:
        real, told = frames.real, self.phase_noise_variance
        if prior_llr is None:
            prior_llr = real.new_zeros(len(frames), len(self.frames), self.frame.num_bits)
        if variance is None:
            variance = real.new_full((len(frames),), math.nan if told is None else told)
        bits = first_bits(check_tensor("prior_llr", prior_llr), self.code)
        return first_state(model, frames, variance.to(real)[:, None], bits, self.layer.hidden_size)

    @at_full_precision
    def next_state(self, state: State, offsets: Tensor | None = None) -> State:
        """After one more layer. Its ``bits.llr`` are the posterior LLRs ``(B, U, num_bits)``.

        Args:
            offsets: Each frame's own ``(B, knobs)``, in place of ``layer.control.offsets[0]``.
        """
        stepped: State = self.layer(self._model_like(state.received), state, self.code, offsets)
        return stepped

    def _decode_all(self, frames: Tensor, prior: Tensor | None) -> ReceiverResult:
        model = self._model_like(frames)
        trials = Trials(model, self.layer, self.code, self.pulse, self.num_layers, self.max_retries)
        frame_bytes = self._frame_values * frames.element_size()
        size = self.chunk_size or chunk_length(frames, frame_bytes, _CPU_CHUNK_BYTES, self.memory_limit)

        def decode(rows: slice) -> ReceiverResult:
            own, own_prior = frames[rows], None if prior is None else prior[rows]
            if not self.early_stop:
                return trials.without_stopping(self._first_state(model, own, own_prior))
            return trials.in_turns(
                lambda new: self._first_state(model, own[new], select(own_prior, new)), len(own), size
            )

        # A user's own waveform may keep state.
        is_ours = type(self.frame.transform).__module__ == Waveform.__module__
        most = is_ours * frames.numel() // _THREAD_SAMPLES
        threads = chunk_threads(self, most, min(size, len(frames)) * frame_bytes, self.memory_limit)
        result = in_shared_chunks(decode, len(frames), len(frames) if self.early_stop else size, threads)
        if prior is not None:
            result = replace(result, prior_llr=prior * (result.status < int(Status.NO_SIGNAL)).unsqueeze(-1))
        if self.num_antennas == 1:
            result = replace(result, channel=map_tensors(lambda part: part[:, :, 0], result.channel))
        result = replace(result, has_streams=True)
        return result if self._has_stream_axis else result.stream(0)
