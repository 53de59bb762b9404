"""The receiver for a radio's stream of samples."""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._core.batching import in_chunks, map_tensors, select
from unfolded_jpnce._core.checks import COMPLEX_DTYPES, check_choice, warn_if_detached
from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.summarised import Facts, Summarised, extent, has_values
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status
from unfolded_jpnce.estimators.training_range import OutsideTrainingWarning
from unfolded_jpnce.link.frame import Frame, frame_facts
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF
from unfolded_jpnce.radio import preset
from unfolded_jpnce.radio.diagnosis import diagnose, loudest_excerpt
from unfolded_jpnce.radio.filters import Samples
from unfolded_jpnce.radio.impairments import image_amplitude, mirror_image, residual_tones
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.summary import RecordingSummary
from unfolded_jpnce.radio.synchronisation import AlignedFrames, synchronise
from unfolded_jpnce.receiver.joint_receiver import JointReceiver
from unfolded_jpnce.receiver.layout import check_data_frame
from unfolded_jpnce.receiver.result import ReceiverResult
from unfolded_jpnce.receiver.unfolded.receiver import UnfoldedReceiver

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A whole recording is taken in blocks of this size, so that it is never copied.
_BLOCK_SAMPLES = 2**16
# Decoded at a time on a CPU: enough frames to help each other, in a tenth of the process's memory.
_TRACKED_SAMPLES = 2**13
# The channel's fit absorbs part of a tone, so it takes a few decodings to see all of it.
_MOST_CLEANINGS = 6
# A burst is decoded again if cleaning takes this share off its residual, and it expects this many wrong bits.
_LEAST_CLEANED, _LEAST_EXPECTED_ERRORS = 0.05, 0.01
# Cleaning goes on while it leaves no more than this share of the expected errors.
_WORTHWHILE = 0.7

FrameReceiver = JointReceiver | UnfoldedReceiver


@dataclass(frozen=True, eq=False, repr=False)
class Burst(Movable):
    """T frames that follow one another without a break. A long transmission comes as several.

    Attributes:
        result: Their data and their channel, with the batch shape ``(T,)``.
        received: The frames as they were decoded, ``(T, N)`` or ``(T, A, N)``: filtered, aligned and cleaned.
        starts: Where each begins, after its prefix ``(T,)`` [samples of the recording].
        removed_offset: What was taken off their carrier [subcarrier spacings]. Dopplers count from it.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame = uj.radio_frame()
        >>> bits = torch.randint(2, (3, frame.num_bits), generator=torch.Generator().manual_seed(0))
        >>> samples = uj.transmit_waveform(frame, frame.modulate(bits))
        >>> (burst,) = uj.RadioReceiver(frame).decode(samples)
        >>> burst.result.bits.shape, burst.starts.diff().tolist()
        (torch.Size([3, 496]), [272, 272])
    """

    result: ReceiverResult
    received: Tensor
    starts: Tensor
    removed_offset: float

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the equalised symbols, and each frame's ``expected_ber`` and delay profile.

        Args:
            figure: The matplotlib figure to draw in; by default a new one of pyplot's.
        """
        heading = f"Burst from sample {int(self.starts[0]):,}: "
        return self.result._figure(self.result.channel, figure, heading)

    def _facts(self) -> Facts:
        starts = {"starts": extent(self.starts, ".0f")} if has_values(self.starts) else {}
        return {**starts, "removed_offset": self.removed_offset, "result": self.result}


class RadioReceiver(Summarised):
    """Finds and decodes the frames in a stream of samples, in bounded memory.

    It filters, follows the timing and the sample clock, and removes the carrier's offset, DC, tones and
    IQ imbalance. The frames then go through :meth:`JointReceiver.track`. The defaults are those of
    ``--preset radio``.

    Args:
        frame: The layout of the frames.
        max_delay: The largest delay between two paths [samples of the link].
        max_doppler: The largest Doppler [subcarrier spacings].
        oversampling: The recording's sample rate over the link's; it need not be whole. Above 1 the
            transmitter is taken to use a root-raised-cosine pulse with this ``rolloff``.
        pulse: With ``lags``, as for the estimators. Give ``"sinc"`` for a radio that does not oversample.
        max_frequency_offset: The largest offset to look for [subcarrier spacings].
        frame_gap: Idle samples of the link between the frames of a burst.
        track: Let the frames of a burst help each other.
        dtype: With ``device``, where the frames are decoded.
        receiver: ``joint``, or ``unfolded`` for :class:`UnfoldedReceiver`, which takes each frame alone.
        frequency_offset: Where the channel's centre lies in the recording, as with offset tuning
            [subcarrier spacings]. ``max_frequency_offset`` counts from it.
        options: Those of that receiver, such as ``num_antennas``, or the ``code`` of the unfolded one.

    Attributes:
        summary: The :class:`RecordingSummary` of the stream that is being decoded, or was last.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame = uj.radio_frame()
        >>> bits = torch.randint(2, (3, frame.num_bits), generator=torch.Generator().manual_seed(0))
        >>> samples = uj.transmit_waveform(frame, frame.modulate(bits), oversampling=2.5)
        >>> receiver = uj.RadioReceiver(frame, oversampling=2.5)
        >>> [bool((burst.result.bits == bits).all()) for burst in receiver.decode(samples.split(500))]
        [True]
        >>> receiver.summary.found, receiver.summary.drops
        (3, [])
    """

    def __init__(
        self,
        frame: Frame,
        max_delay: float = preset.MAX_DELAY,
        max_doppler: float = preset.MAX_DOPPLER,
        *,
        oversampling: float = 1,
        max_frequency_offset: float = preset.MAX_FREQUENCY_OFFSET,
        frame_gap: int = 0,
        pulse: str | None = None,
        lags: tuple[int, int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
        track: bool = True,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
        receiver: str = "joint",
        frequency_offset: float = 0.0,
        **options: Any,
    ) -> None:
        self.frame = check_data_frame(frame)
        check_choice("dtype", dtype, COMPLEX_DTYPES)
        ranges = max_delay, max_doppler, max_frequency_offset, frame_gap, oversampling, pulse, lags, rolloff
        self.search = Search.for_frame(frame, *ranges, frequency_offset=frequency_offset)
        check_choice("receiver", receiver, ("joint", "unfolded"))
        self.receiver, self.track, self.summary = receiver, track, RecordingSummary()
        self._like, self._options = torch.empty(0, dtype=dtype, device=device), options
        # Bad options are refused now, not when the first frame comes.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OutsideTrainingWarning)
            self.num_antennas = self._built(max_doppler, check_reference=False).num_antennas

    def decode(self, samples: Tensor | np.ndarray | Iterable[Tensor | np.ndarray]) -> Iterator[Burst]:
        """``samples`` is a complex vector, or any iterable of such blocks. Bursts come as they are ready.

        With several antennas, each block has a row for each.
        """
        self.summary, receiver, image = RecordingSummary(), None, np.zeros((self.num_antennas, 1), complex)
        summary = self.summary
        for found in synchronise(self._blocks(samples), self.search):
            # One range for the whole stream keeps the results' shapes alike.
            receiver = receiver or self._built(max(frames.offset.max_doppler for frames in found))
            decoded, image = self._clean_and_decode(receiver, found, image)
            for frames, result in decoded:
                assert isinstance(result.channel, ChannelEstimate)
                summary.add(frames, result.channel, self.search)
                summary.unreliable += int((~result.reliable).sum())
                starts = torch.from_numpy(frames.starts * self.search.oversampling).round().long()
                yield Burst(
                    result, self._tensor(frames.received), starts.to(self._like.device), frames.offset.value
                )

    def diagnose(self, samples: Tensor | np.ndarray | Iterable[Tensor | np.ndarray]) -> str:
        """The likely reason why nothing in ``samples`` decodes, with the flag of ``decode`` that fixes it."""
        return diagnose(loudest_excerpt(self._blocks(samples)), self.search, self.frame, {})

    def _facts(self) -> Facts:
        search = self.search
        return {
            **frame_facts(self.frame),
            "max_delay": search.max_delay,
            "max_doppler": search.max_doppler,
            "oversampling": search.oversampling,
            "num_antennas": self.num_antennas,
        }

    def _built(self, max_doppler: float, **changes: Any) -> FrameReceiver:
        """``changes`` are to the options of the joint receiver."""
        if self.receiver == "unfolded":
            options = {**self.search.ranges(max_doppler), **self._options}
            return UnfoldedReceiver(self.frame, **options).to(self._like.device)
        chunk = {"chunk_size": math.ceil(_TRACKED_SAMPLES / self.search.length)} if self._like.is_cpu else {}
        options = {**self.search.ranges(max_doppler), **chunk, **self._options, **changes}
        return JointReceiver(self.frame, **options).to(self._like.device)

    def _tensor(self, values: Samples) -> Tensor:
        """From frames ``(..., A, N)``, as the receiver takes them."""
        return torch.from_numpy(values if self.num_antennas > 1 else values[..., 0, :]).to(self._like)

    def _clean_and_decode(
        self, receiver: FrameReceiver, found: list[AlignedFrames], image: Samples
    ) -> tuple[list[tuple[AlignedFrames, ReceiverResult]], Samples]:
        """``image`` is each antenna's IQ imbalance as it is known so far; the better estimate is returned."""
        length, period = self.search.length, self.search.period
        cycles = [frames.offset.value / length for frames in found]
        mirrors = [np.nan_to_num(mirror_image(f.received, c)) for f, c in zip(found, cycles, strict=True)]
        found = [replace(f, received=f.received - image * m) for f, m in zip(found, mirrors, strict=True)]
        results, images = self._decode_all(receiver, dict(enumerate(found))), [image] * len(found)
        bearable = dict.fromkeys(results, math.inf)
        for _ in range(_MOST_CLEANINGS):
            errors = {
                index: float(results[index].expected_ber.sum()) * self.frame.num_bits for index in bearable
            }
            pending = [index for index in errors if _LEAST_EXPECTED_ERRORS < errors[index] < bearable[index]]
            residuals = {index: self._residual(found[index], results[index]) for index in pending}
            # A residual still holds the part of the image that its frames were not rid of.
            image = image + image_amplitude(
                (residual + (images[index] - image) * mirrors[index], mirrors[index], weights)
                for index, (residual, weights) in residuals.items()
            )
            bearable = {}
            for index, (residual, weights) in residuals.items():
                extra = (image - images[index]) * mirrors[index]
                extra = extra + residual_tones(residual - extra, weights, cycles[index], period)
                before, after = (np.sum(weights * np.abs(r) ** 2) for r in (residual, residual - extra))
                if after < (1 - _LEAST_CLEANED) * before:
                    found[index] = replace(found[index], received=found[index].received - extra)
                    images[index], bearable[index] = image, _WORTHWHILE * errors[index]
            results.update(self._decode_all(receiver, {index: found[index] for index in bearable}))
        return [(frames, results[index]) for index, frames in enumerate(found)], image

    def _decode_all(
        self, receiver: FrameReceiver, found: dict[int, AlignedFrames]
    ) -> dict[int, ReceiverResult]:
        """Bursts of one length share a call, and so its overhead."""

        def count(index: int) -> int:
            return len(found[index].starts)

        results = {}
        for _, group in groupby(sorted(found, key=count), count):
            indices = list(group)
            received = self._tensor(np.stack([found[index].received for index in indices]))
            result = (
                receiver.track(received)
                if self.track and isinstance(receiver, JointReceiver)
                else receiver(received)
            )
            results.update({index: map_tensors(itemgetter(row), result) for row, index in enumerate(indices)})
        return results

    def _residual(self, frames: AlignedFrames, result: ReceiverResult) -> tuple[Samples, np.ndarray]:
        """What the decoded frames leave, and one over its power for each."""
        sent, shape = self.frame.modulate(result.bits, self._like.dtype), frames.received.shape
        sent = sent if self.num_antennas == 1 else sent.unsqueeze(1)
        # A few frames at a time: a diffuse channel has a thousand paths.
        fitted = in_chunks(
            lambda rows: select(result.channel, rows).apply(sent[rows]), len(sent), 8 // self.num_antennas
        )
        usable = (result.channel.status < Status.NO_SIGNAL).numpy(force=True).reshape(*shape[:2], 1)
        residual = np.where(usable, frames.received - fitted.numpy(force=True).reshape(shape), 0)
        power = np.mean(np.abs(residual) ** 2, -1, keepdims=True)
        return residual, np.divide(1, power, out=np.zeros_like(power), where=power > 0)

    def _blocks(self, samples: Tensor | np.ndarray | Iterable[Tensor | np.ndarray]) -> Iterator[Samples]:
        """Each ``(A, samples)``."""
        antennas = self.num_antennas
        rows, wanted = ((antennas,), f"array of {antennas} rows") if antennas > 1 else ((), "vector")
        for block in [samples] if isinstance(samples, Tensor | np.ndarray) else samples:
            warn_if_detached(self, block)
            values = block.numpy(force=True) if isinstance(block, Tensor) else block
            is_array = isinstance(values, np.ndarray)
            if not is_array or values.dtype.kind != "c" or not values.ndim or values.shape[:-1] != rows:
                got = f"{values.dtype} {values.shape}" if is_array else type(values).__name__
                raise TypeError(f"samples must be a complex {wanted}, or blocks that each are one; got {got}")
            for first in range(0, values.shape[-1], _BLOCK_SAMPLES):
                # A copy: a radio's driver fills the same buffer again.
                yield np.array(values[..., first : first + _BLOCK_SAMPLES], complex, ndmin=2, order="C")
