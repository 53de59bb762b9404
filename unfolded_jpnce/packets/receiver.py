"""From a radio's samples to packets."""

from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from itertools import chain

import torch

from unfolded_jpnce._core.antennas import check_antenna_count
from unfolded_jpnce._core.checks import check_integer
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF
from unfolded_jpnce.packets.decoding import FrameDecoder
from unfolded_jpnce.packets.framing import Deframer
from unfolded_jpnce.packets.modes import Mode, announced_mode, strongest_pilot_line
from unfolded_jpnce.packets.processes import SharedDecoder
from unfolded_jpnce.radio import preset
from unfolded_jpnce.radio.blocks import Recording, checked_blocks
from unfolded_jpnce.radio.diagnosis import diagnose, loudest_excerpt
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.summary import RecordingSummary
from unfolded_jpnce.radio.synchronisation import AlignedFrames, synchronise

# The most that is taken in at a time [samples]: about two thousand frames at an oversampling of 2.
BLOCK_SAMPLES = 2**20
_MOST_PROCESSES = 16


class PacketReceiver(Summarised):
    """Finds and decodes the packets of a :class:`PacketTransmitter` in a stream, in bounded memory.

    The frames announce their constellation and code rate. Paths may lie up to 8 samples of the link apart,
    with Dopplers of up to one subcarrier spacing, which is 1/256 of the link's rate.

    Args:
        oversampling: The recording's sample rate over the link's. It need not be the transmitter's.
        rolloff: That of the transmitter's pulse.
        frequency_offset: Where the channel's centre lies in the recording [subcarrier spacings].
        max_frequency_offset: The largest offset from that one [subcarrier spacings].
        num_antennas: Up to 8, on one oscillator. With more than one, each block has a row for each.
        device: Where the frames are decoded.
        processes: How many share the decoding of a long burst. The others are spawned, so a script then needs
            ``if __name__ == "__main__"``.

    Attributes:
        summary: The :class:`RecordingSummary` of the stream so far. Its ``unreliable`` frames are those whose
            parity checks or CRC failed.
        mode: The ``qam_order`` and ``code_rate`` of the last frames that decoded; ``None`` before any.

    Example:
        >>> import unfolded_jpnce as uj
        >>> samples = uj.PacketTransmitter(oversampling=2, qam_order=16).send([b"first", b"second"])
        >>> receiver = uj.PacketReceiver(oversampling=2)
        >>> list(receiver.receive(samples)), str(receiver.mode)
        ([b'first', b'second'], '16-QAM at rate 1/2')
    """

    def __init__(
        self,
        oversampling: float = 1,
        *,
        rolloff: float = DEFAULT_ROLLOFF,
        frequency_offset: float = 0.0,
        max_frequency_offset: float = preset.MAX_FREQUENCY_OFFSET,
        num_antennas: int = 1,
        device: torch.device | str = "cpu",
        processes: int = 1,
    ) -> None:
        self.search = Search.for_frame(
            preset.radio_frame(),
            preset.MAX_DELAY,
            preset.MAX_DOPPLER,
            max_frequency_offset,
            oversampling=oversampling,
            # No radio samples on the transmitter's instants.
            pulse="sinc" if oversampling == 1 else None,
            rolloff=rolloff,
            frequency_offset=frequency_offset,
            pilot_line=strongest_pilot_line(),
        )
        self.num_antennas, self.summary = check_antenna_count(num_antennas), RecordingSummary()
        self.mode: Mode | None = None
        self._like = torch.empty(0, dtype=torch.complex64, device=device)
        self.processes = check_integer("processes", processes, 1, _MOST_PROCESSES)

    def receive(self, samples: Recording) -> Iterator[bytes]:
        """``samples`` is a complex vector, or any iterable of such blocks. Only whole packets come.

        A packet is yielded, at the latest, with the block that reaches 12 frames past its end. Each block has
        a fixed cost, so give all the samples that are waiting as one.
        """
        return chain.from_iterable(self.batches(samples))

    def batches(self, samples: Recording) -> Generator[list[bytes], None, None]:
        """As :meth:`receive`, with the packets that were decoded together in one list."""
        self.summary, self.mode, deframer = RecordingSummary(), None, Deframer()
        blocks = checked_blocks(self, samples, self.num_antennas, BLOCK_SAMPLES)
        build = partial(FrameDecoder, self.search, self._like, self.num_antennas)
        with closing(SharedDecoder(build, self.processes)) as decoder:
            for found in synchronise(blocks, self.search, live=True):
                contents = [content for frames in found for content in self._contents(decoder, frames)]
                yield [packet for packet in map(deframer.packet, contents) if packet is not None]

    def diagnose(self, samples: Recording) -> str:
        """The likely reason why nothing in ``samples`` decodes, with the flag that fixes it."""
        return diagnose(
            loudest_excerpt(checked_blocks(self, samples, self.num_antennas)), self.search, None, {}
        )

    def _contents(self, decoder: SharedDecoder, frames: AlignedFrames) -> list[bytes]:
        mode = announced_mode(frames.received)
        decoded = decoder(mode, frames)
        self.summary.add_levels(frames, decoded.noise_variance, decoded.usable, self.search)
        self.summary.unreliable += decoded.contents.count(None)
        self.mode = mode if any(decoded.contents) else self.mode
        return list(filter(None, decoded.contents))

    def _facts(self) -> Facts:
        return {"oversampling": self.search.oversampling, "num_antennas": self.num_antennas}
