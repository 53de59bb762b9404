"""What all radars share: checks, scaling, chunks, and frames that cannot be used."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.batching import chunk_length, concatenate, in_chunks, select, with_batch_shape
from unfolded_jpnce._core.checks import (
    DEFAULT_MEMORY_LIMIT,
    check_integer,
    check_memory,
    check_positive,
    check_signal,
    warn_if_detached,
)
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.scaling import UnitFrames
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce.estimators.estimate import Status
from unfolded_jpnce.link.ambiguity import AmbiguousReferenceWarning
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.receiver.result import Detection
from unfolded_jpnce.sensing.burst import CPU_CHUNK_BYTES, Geometry, as_bursts
from unfolded_jpnce.sensing.targets import Targets

_FEWEST_DEFAULT_TARGETS, MOST_DEFAULT_TARGETS, _MOST_TARGETS = 8, 64, 1024
# A CPU's cache should hold a chunk with this many targets, since most bursts use few of their slots.
_USUAL_TARGETS = 6


class TargetFinder(Summarised, nn.Module, ABC):
    """The base of the radars."""

    def __init__(
        self,
        frame: Frame,
        geometry: Geometry,
        false_alarm: float,
        max_targets: int | None,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
    ) -> None:
        super().__init__()
        self.frame, self.geometry = frame.detach(), geometry
        self.false_alarm = check_positive("false_alarm", false_alarm, 0.5)
        self.max_targets = (
            None if max_targets is None else check_integer("max_targets", max_targets, 1, _MOST_TARGETS)
        )
        self.memory_limit = check_integer("memory_limit", memory_limit, 1)

    @property
    def fewest_frames(self) -> int:
        """A burst with fewer that can be used has the status ``NO_SIGNAL``."""
        return 1

    @abstractmethod
    def _find(self, received: Tensor, sent: Tensor, num_used: int, slots: int) -> Targets:
        """In unit-norm bursts ``(B, T, N)`` in double precision, of which ``num_used`` frames count."""

    @abstractmethod
    def _burst_bytes(self, num_frames: int, num_targets: int) -> int:
        """The working memory of one burst."""

    @at_full_precision
    def forward(self, received: Tensor, sent: Tensor | Detection) -> Targets:
        """Find the targets in each burst. The result takes its device and precision from ``received``.

        Args:
            received: ``(..., T, N)``, at any scale and without prefixes, or one frame ``(N,)``. A batch of
                single frames is ``(B, 1, N)``.
            sent: What was sent, pilots and data: bursts, or one frame that all repeat. Or a receiver's
                result for these frames, whose unreliable ones are then left out.
        """
        received = torch.atleast_2d(check_signal("received", received, self.geometry.length))
        batch, count = received.shape[:-2], received.shape[-2]
        frames = as_bursts("received", received, self.geometry.length, batch)
        known = self._known(sent, received)
        warn_if_detached(self, frames, known)
        if count < self.fewest_frames:
            raise ValueError(
                f"the clutter needs bursts of {self.fewest_frames} frames, not {count}; use more frames, or "
                "lower max_delay"
            )
        slots = self._slots(count)
        most = self._burst_bytes(count, slots)
        usual = self._burst_bytes(count, min(slots, _USUAL_TARGETS))
        size = min(chunk_length(frames, usual, CPU_CHUNK_BYTES), max(1, self.memory_limit // most))
        if batch.numel() == 0:
            frames = known = frames.new_zeros(1, *frames.shape[1:])
        with torch.no_grad():
            found = in_chunks(
                lambda rows: self._chunk(frames[rows], select(known, rows), slots), len(frames), size
            )
        found = with_batch_shape(found, batch)
        _warn_of(found)
        return found

    def _slots(self, count: int) -> int:
        # A quarter of the real values may go to the four unknowns of each target.
        slots = self.max_targets or max(1, min(MOST_DEFAULT_TARGETS, count * self.geometry.length // 8))
        while not self.max_targets and slots > _FEWEST_DEFAULT_TARGETS:
            if self._burst_bytes(count, slots) <= self.memory_limit:
                break
            slots -= 1
        subject = f"a burst of {count:,} frames with {slots} targets"
        remedy = "use fewer frames, lower max_targets or raise memory_limit"
        check_memory(subject, self._burst_bytes(count, slots), self.memory_limit, remedy)
        return slots

    def _known(self, sent: Tensor | Detection, received: Tensor) -> Tensor:
        """``(B or 1, T, N)``."""
        if isinstance(sent, Detection):
            sent = self.frame.modulate(sent.bits, received.dtype) * sent.reliable.unsqueeze(-1)
        known = as_bursts("sent", sent, self.geometry.length, received.shape[:-2])
        if known.shape[1] not in (1, received.shape[-2]):
            raise ValueError(
                f"received has {received.shape[-2]} frames in a burst, and sent has {known.shape[1]}"
            )
        if known.device != received.device:
            raise ValueError(f"sent is on {known.device} but received is on {received.device}; move it")
        return known.expand(-1, received.shape[-2], -1)

    def _chunk(self, received: Tensor, sent: Tensor, slots: int) -> Targets:
        finite = received.isfinite().all(-1) & sent.isfinite().all(-1)
        used = finite & received.any(-1) & sent.any(-1)
        frames, known = (
            UnitFrames.of(torch.where(used.unsqueeze(-1), part, 0).flatten(1).to(torch.complex128))
            for part in (received, sent)
        )
        counts, parts, places = used.sum(-1), [], []
        for count in counts.unique().tolist():
            places.append((counts == count).nonzero()[:, 0])
            heard, told = (part.values.view_as(received)[places[-1]] for part in (frames, known))
            parts.append(self._find(heard, told, max(count, self.fewest_frames), slots))
        found = select(concatenate(parts), torch.cat(places).argsort())
        found = replace(
            found,
            gains=found.gains * (frames.norm / known.norm).unsqueeze(-1),
            noise_variance=found.noise_variance * frames.norm.square(),
            num_frames=counts,
        )
        why = torch.where(finite.all(-1), int(Status.NO_SIGNAL), int(Status.INVALID_INPUT))
        status = found.status.masked_fill(~found.noise_variance.isfinite(), int(Status.NUMERICAL_FAILURE))
        return _blanked(replace(found, status=torch.where(counts < self.fewest_frames, why, status))).to(
            received.dtype
        )

    def _facts(self) -> Facts:
        geometry = self.geometry
        ranges = {"max_delay": geometry.max_delay, "max_doppler": geometry.max_doppler}
        return {"num_subcarriers": geometry.length, **ranges, "false_alarm": self.false_alarm}


def _warn_of(found: Targets) -> None:
    if found.overflow.any():
        warnings.warn(
            "a burst holds more scatterers than were resolved, so only the strongest are kept; see overflow. "
            f"Raise max_targets from {found.gains.shape[-1]}, use more frames, or set static_clutter",
            stacklevel=2,
        )
    if found.ambiguous.any():
        warnings.warn(
            "a burst is ambiguous: what was sent cannot tell all delays and Dopplers apart, so targets may "
            "be misplaced. Send random data, or narrow the ranges",
            AmbiguousReferenceWarning,
            stacklevel=2,
        )


def _blanked(found: Targets) -> Targets:
    """Nothing is left of a burst that failed, nor in an empty slot."""
    failed, changes = found.status >= int(Status.NO_SIGNAL), {}
    empty = torch.arange(found.gains.shape[-1], device=failed.device) >= found.num_targets.unsqueeze(-1)
    for name, values in found.members().items():
        if name not in ("status", "num_frames"):
            blank = failed.view(-1, *[1] * (values.ndim - 1))
            blank = blank | empty if values.ndim == 2 else blank
            changes[name] = values.masked_fill(blank, torch.nan if values.is_floating_point() else 0)
    return replace(found, **changes)  # type: ignore[arg-type]
