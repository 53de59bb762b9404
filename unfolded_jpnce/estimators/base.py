"""What all estimators share: checks, scaling, chunks and statuses."""

import warnings
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.antennas import check_antenna_count, sent_to_all, with_antenna_axis
from unfolded_jpnce._core.batching import (
    chunk_length,
    in_shared_chunks,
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
)
from unfolded_jpnce._core.compiling import one_operation
from unfolded_jpnce._core.precision import assert_exact_products, at_full_precision
from unfolded_jpnce._core.scaling import Scale, UnitFrames
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce._core.threads import chunk_threads, without_torch_threads
from unfolded_jpnce._core.tracing import is_readable, is_traced
from unfolded_jpnce._jit.dispatch import is_compiled
from unfolded_jpnce.estimators.diagnosis import diagnosed
from unfolded_jpnce.estimators.estimate import ChannelEstimate, restore
from unfolded_jpnce.estimators.path_count import most_paths
from unfolded_jpnce.link.ambiguity import AMBIGUITY_LIMIT, AmbiguousReferenceWarning, reference_ambiguity
from unfolded_jpnce.link.pulse import Pulse

# Memory and the longest search grow with the slots, and a channel of more paths is diffuse.
_MOST_DEFAULT_PATHS = 64


class Estimator(Summarised, nn.Module, ABC):
    """The base of all estimators, which find each frame's channel from a known reference.

    A subclass writes :meth:`estimate_unit` for one chunk of clean, unit-norm frames.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        c1: The chirp rate, where the prefix is not plain cyclic.
        chunk_size: Frames that a thread works at a time; by default what suits the device.
        memory_limit: The most working memory that one frame, or one default chunk, may need [bytes].
            By default 2 GiB. A grid that needs more is refused when the estimator is built.
        check_reference: Warn if the reference confuses two cells. This reads the reference back
            to the host, once for each new tensor.
        num_antennas: With more than one, ``received`` is ``(..., A, N)``. :class:`FastJPNCE` lets them help
            each other; the other estimators take each alone.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> class Flat(uj.Estimator):
        ...     def estimate_unit(self, received, reference):
        ...         gains = (received * reference.conj()).sum(-1, keepdim=True)
        ...         left, zeros = received - gains * reference, torch.zeros_like(gains.real)
        ...         ones = torch.ones_like(zeros[:, 0], dtype=torch.long)
        ...         return uj.ChannelEstimate(
        ...             gains=gains, delays=zeros, dopplers=zeros, phase=torch.zeros_like(left.real),
        ...             noise_variance=left.var(-1), num_paths=ones, iterations=ones, status=0 * ones,
        ...         )
        >>> pilots = uj.Frame().pilot_signal()
        >>> estimate = Flat()(torch.stack([3 * pilots, 0 * pilots]), pilots)
        >>> estimate.gains.real.round().tolist(), uj.Status(int(estimate.status[1])).name
        ([[3.0], [0.0]], 'NO_SIGNAL')
    """

    # Working memory of a default chunk on a CPU, where it should stay near the cache.
    cpu_chunk_bytes = 64 * 2**20
    # How far the search reaches beyond max_doppler; the paper's grid has one more cell on each side.
    doppler_margin = 1.0
    # Whether it reads only what guards keep clear of data, so that its noise variance does not include them.
    reads_guards_only = False
    # Whether kernels leave torch only small operations, which its own threads would not speed up.
    _is_mostly_compiled = False
    # For a thread's own chunks. With fewer, the threads mostly wait for each other between their kernels.
    _thread_samples = 2**13
    # The attributes that its repr gives after the ranges.
    _shown_settings: tuple[str, ...] = ()

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        *,
        c1: float | None = None,
        chunk_size: int | None = None,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
        check_reference: bool = True,
        num_antennas: int = 1,
    ) -> None:
        super().__init__()
        self.num_subcarriers = check_integer("num_subcarriers", num_subcarriers, 2)
        self.max_delay = check_number("max_delay", max_delay, 0)
        self.max_doppler = check_number("max_doppler", max_doppler, 0)
        self.c1 = 0.0 if c1 is None else check_number("c1", c1)
        self.chunk_size = None if chunk_size is None else check_integer("chunk_size", chunk_size, 1)
        self.memory_limit = check_integer("memory_limit", memory_limit, 1)
        self.check_reference, self.num_antennas = check_reference, check_antenna_count(num_antennas)
        if max_delay >= num_subcarriers:
            raise ValueError(f"max_delay must be below num_subcarriers={num_subcarriers}, got {max_delay}")
        if 2 * max_doppler >= num_subcarriers:
            raise ValueError(
                f"max_doppler must be below half of num_subcarriers={num_subcarriers}, or Dopplers "
                f"alias; got {max_doppler}. Its unit is the subcarrier spacing, not Hz"
            )
        self._values_per_frame = self.num_subcarriers**2

    def _facts(self) -> Facts:
        facts: Facts = {name: getattr(self, name) for name in ("num_subcarriers", "max_delay", "max_doppler")}
        facts.update({name: getattr(self, name) for name in self._shown_settings})
        pulse = getattr(self, "pulse", None)
        if isinstance(pulse, Pulse) and pulse.is_continuous:
            facts.update(pulse=pulse.shape, lags=pulse.lags)
        return facts | ({"num_antennas": self.num_antennas} if self.num_antennas > 1 else {})

    def reserve(self, grid: str, values_per_frame: float, usual: float | None = None) -> None:
        """Refuse a grid on which a frame may need too many complex values; size chunks by the ``usual``."""
        check_memory(
            f"one frame of {self.num_subcarriers} samples on a grid of {grid}",
            values_per_frame * torch.complex128.itemsize,
            self.memory_limit,
            "narrow the ranges, coarsen the grid or raise memory_limit",
        )
        self._values_per_frame = int(usual or values_per_frame)

    def path_limit(self, max_paths: int | None) -> int:
        """Check a user's ``max_paths``; by default it is N/4, and at most 64."""
        if max_paths is None:
            return min(most_paths(self.num_subcarriers), _MOST_DEFAULT_PATHS)
        return check_integer("max_paths", max_paths, 1, self.num_subcarriers // 2)

    @abstractmethod
    def estimate_unit(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        """Estimate from unit-norm ``received (B, N)`` and ``reference (B or 1, N)``."""

    @one_operation
    @at_full_precision
    def forward(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        """Estimate each frame's channel. The result takes its device and precision from ``received``.

        A silent or non-finite frame gets its :class:`Status` and zero gains, and leaves the others alone.

        Args:
            received: Complex frames ``(..., N)`` in the time domain, prefix removed, at any scale. With
                several antennas it is ``(..., A, N)``.
            reference: What was sent, ``(N,)`` or ``(..., N)``.
        """
        sent = reference
        if self.num_antennas > 1:
            with_antenna_axis("received", received, self.num_subcarriers, self.num_antennas)
            sent = check_signal("reference", reference, self.num_subcarriers)
            sent = sent_to_all("reference", sent, received, self.num_antennas)
        frames, references = self.flatten(received, sent)
        self.warn_if_ambiguous(reference)
        if len(frames) == 0:
            frames = references = frames.new_zeros(self.num_antennas, self.num_subcarriers)
        assert_exact_products(frames)
        inputs = (frames, references, *self.parameters())
        if is_traced() or torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            return with_batch_shape(self._estimate_all(frames, references), received.shape[:-1])
        with torch.no_grad(), without_torch_threads(self._is_mostly_compiled and is_compiled(frames)):
            with without_gradients(frames):
                estimate = self._estimate_all(frames, references)
            return with_batch_shape(estimate, received.shape[:-1])

    def _estimate_all(self, frames: Tensor, references: Tensor) -> ChannelEstimate:
        def work(rows: slice) -> ChannelEstimate:
            chunk, known = UnitFrames.of(frames[rows]), UnitFrames.of(select(references, rows))
            estimate = self.estimate_unit(chunk.values, known.values)
            return restore(self.diagnose(estimate, chunk.values, known.values), Scale.of(chunk, known))

        return self._in_chunks(work, frames)

    def _in_chunks(self, work: Callable[[slice], ChannelEstimate], frames: Tensor) -> ChannelEstimate:
        size = self.frames_per_chunk(frames)
        chunk_bytes = min(size, len(frames)) * self._most_frame_bytes(frames)
        threads = chunk_threads(self, frames.numel() // self._thread_samples, chunk_bytes, self.memory_limit)
        return in_shared_chunks(work, len(frames), size, threads)

    @at_full_precision
    def diagnose(self, estimate: ChannelEstimate, received: Tensor, reference: Tensor) -> ChannelEstimate:
        """Add the flags that say when the model does not fit."""
        limits = self.max_delay, self.max_doppler, self.memory_limit
        read_host = self.check_reference and received.is_cpu and is_readable(received)
        return diagnosed(estimate, received, reference, *limits, known_reference=True, read_host=read_host)

    def flatten(self, received: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
        """Check the inputs and give them as ``(B, N)`` and ``(B or 1, N)``; each antenna is a frame."""
        length = self.num_subcarriers
        received = check_signal("received", received, length)
        reference = check_signal("reference", reference, length)
        if reference.device != received.device:
            raise ValueError(
                f"reference is on {reference.device} but received is on {received.device}; "
                "move it with reference.to(received.device)"
            )
        if reference.numel() != length:
            try:
                reference = reference.expand(received.shape)
            except RuntimeError:
                raise ValueError(
                    f"reference must have shape ({length},) or broadcast to that of received, "
                    f"{tuple(received.shape)}; got {tuple(reference.shape)}"
                ) from None
        return received.reshape(-1, length), reference.reshape(-1, length).to(received.dtype)

    def frames_per_chunk(self, frames: Tensor) -> int:
        usual, limit = self._values_per_frame * frames.element_size(), self.memory_limit
        fitting = chunk_length(frames, self._most_frame_bytes(frames), limit, limit)
        return self.chunk_size or min(fitting, chunk_length(frames, usual, self.cpu_chunk_bytes, limit))

    def _most_frame_bytes(self, frames: Tensor) -> int:
        return self._values_per_frame * frames.element_size()

    def warn_if_ambiguous(self, reference: Tensor) -> None:
        if not (self.check_reference and is_readable(reference)):
            return
        version = None if reference.is_inference() else reference._version
        known, checked_version, message = _LAST_CHECK.get(self, (lambda: None, None, ""))
        if known() is not reference or checked_version != version:
            # Between the cells too, unless every frame has its own reference to check.
            found = reference_ambiguity(
                reference,
                int(self.max_delay),
                self.max_doppler,
                self.c1,
                doppler_margin=self.doppler_margin,
                oversampling=4 if reference.numel() == self.num_subcarriers else 1,
            )
            message = ""
            if found.correlation > AMBIGUITY_LIMIT:
                message = (
                    f"the reference is ambiguous: it cannot tell the cells (delay, Doppler) = "
                    f"{found.first_cell} and {found.second_cell} apart (correlation "
                    f"{found.correlation:.2f}), so paths may be misplaced. Use pilots from "
                    "choose_pilots() or a random QPSK reference, or narrow the ranges"
                )
            _LAST_CHECK[self] = (weakref.ref(reference), version, message)
        if message:
            warnings.warn(message, AmbiguousReferenceWarning, stacklevel=7)


# Kept outside the modules so that they can still be copied and pickled.
_LAST_CHECK: weakref.WeakKeyDictionary[Estimator, tuple[weakref.ref[Tensor], int | None, str]] = (
    weakref.WeakKeyDictionary()
)
