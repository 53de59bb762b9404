"""The receiver for a radio's stream of samples."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import COMPLEX_DTYPES, check_choice
from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.summarised import Facts, Summarised, extent, has_values
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.estimators.training_range import OutsideTrainingWarning
from unfolded_jpnce.link.frame import Frame, frame_facts
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF
from unfolded_jpnce.radio import preset
from unfolded_jpnce.radio.blocks import Recording, checked_blocks
from unfolded_jpnce.radio.cleaning import BurstDecoder, FrameReceiver
from unfolded_jpnce.radio.diagnosis import diagnose, loudest_excerpt
from unfolded_jpnce.radio.noise_level import noise_variance
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.summary import RecordingSummary
from unfolded_jpnce.radio.synchronisation import synchronise
from unfolded_jpnce.receiver.joint_receiver import JointReceiver
from unfolded_jpnce.receiver.layout import check_data_frame
from unfolded_jpnce.receiver.result import ReceiverResult
from unfolded_jpnce.receiver.unfolded.receiver import UnfoldedReceiver

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Decoded at a time on a CPU: enough frames to help each other, in a tenth of the process's memory.
_TRACKED_SAMPLES = 2**13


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
        return self.result._figure(figure, heading)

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
        track: Decode the frames of a burst together, as :meth:`JointReceiver.track` does.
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
        self.frame = frame = check_data_frame(frame).detach()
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

    def decode(self, samples: Recording) -> Iterator[Burst]:
        """``samples`` is a complex vector, or any iterable of such blocks. Bursts come as they are ready.

        With several antennas, each block has a row for each.
        """
        self.summary = summary = RecordingSummary()
        receiver, decoder = None, BurstDecoder(self.search, self._like, self.num_antennas, self.track)
        for found in synchronise(checked_blocks(self, samples, self.num_antennas), self.search):
            # One range for the whole stream keeps the results' shapes alike.
            receiver = receiver or self._built(max(frames.offset.max_doppler for frames in found))
            for frames, result in decoder.decode(receiver, found):
                assert isinstance(result.channel, ChannelEstimate)
                received = decoder.as_tensor(frames.received)
                noise = noise_variance(receiver, received, result, frames.offset)
                channel = replace(result.channel, noise_variance=noise)
                result = replace(result, channel=channel)
                summary.add(frames, channel, self.search)
                summary.unreliable += int((~result.reliable).sum())
                starts = torch.from_numpy(frames.starts * self.search.oversampling).round().long()
                yield Burst(result, received, starts.to(self._like.device), frames.offset.value)

    def diagnose(self, samples: Recording) -> str:
        """The likely reason why nothing in ``samples`` decodes, with the flag of ``decode`` that fixes it."""
        return diagnose(
            loudest_excerpt(checked_blocks(self, samples, self.num_antennas)), self.search, self.frame, {}
        )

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
