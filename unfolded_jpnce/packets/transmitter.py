"""From packets to the samples for a radio."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import torch

from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF
from unfolded_jpnce.packets.framing import FRAME_OVERHEAD, Framer
from unfolded_jpnce.packets.modes import Mode
from unfolded_jpnce.radio.filters import Samples
from unfolded_jpnce.radio.transmitter import PEAK, PulseShaper

# A stream cannot be scaled to its peak. At this level I or Q passes PEAK in about one sample of a million.
_RMS = 0.25
_BATCH_FRAMES = 256


class PacketTransmitter(Summarised):
    """Turns packets of bytes into a waveform for a :class:`PacketReceiver`.

    Each frame is scrambled with a sequence of its own, has a CRC and the 5G LDPC code, and announces its
    constellation and its rate. It is 272 samples of the link long.

    Args:
        oversampling: Samples of the waveform to each of the link. Above 1 they are shaped by a
            root-raised-cosine pulse with this ``rolloff``.
        qam_order: 4, 16, 64 or 256.
        code_rate: 1/4, 1/3, 1/2, 2/3, 3/4, 4/5, 5/6 or 9/10.

    Example:
        >>> import unfolded_jpnce as uj
        >>> transmitter = uj.PacketTransmitter(oversampling=2, qam_order=16)
        >>> transmitter.frame_capacity, sum(map(len, transmitter.send([b"first", b"second"])))
        (56, 4415)
    """

    def __init__(
        self,
        oversampling: float = 1,
        qam_order: int = 4,
        code_rate: float = 0.5,
        *,
        rolloff: float = DEFAULT_ROLLOFF,
    ) -> None:
        self.mode, self._shaper = Mode.of(qam_order, code_rate), PulseShaper(oversampling, rolloff)
        self.oversampling, self._framer = self._shaper.oversampling, Framer(self.mode.frame_bytes)

    @property
    def frame_capacity(self) -> int:
        """The longest packet that takes one frame [bytes]. A longer one is lost with any of its frames."""
        return self.mode.frame_bytes - FRAME_OVERHEAD

    def send(self, packets: bytes | Iterable[bytes]) -> Iterator[np.ndarray]:
        """One burst, as complex64 blocks whose I and Q stay within ±0.9. A packet has up to 65,535 bytes.

        Idle frames open and close the burst, and make it at least eight frames long. Packets are taken 256
        frames at a time, so call it anew for those that must not wait.
        """
        listed = [packets] if isinstance(packets, bytes | bytearray | memoryview | str) else packets
        frames = self._framer.burst(map(_as_bytes, listed))
        batches = iter(lambda: b"".join(islice(frames, _BATCH_FRAMES)), b"")
        for block in self._shaper.shape(map(self._modulated, batches)):
            yield block.astype(np.complex64).view(np.float32).clip(-PEAK, PEAK).view(np.complex64)

    def _modulated(self, frames: bytes) -> Samples:
        frame, code = self.mode.frame, self.mode.code
        message = torch.from_numpy(np.unpackbits(np.frombuffer(frames, np.uint8)).reshape(-1, code.k))
        samples = frame.add_prefix(frame.modulate(code.encode(message))).flatten().numpy()
        return samples * (_RMS / math.sqrt(frame.mean_energy / frame.num_subcarriers))

    def _facts(self) -> Facts:
        return {"oversampling": self.oversampling, "mode": self.mode, "frame_capacity": self.frame_capacity}


def _as_bytes(packet: object) -> bytes:
    if not isinstance(packet, bytes | bytearray | memoryview):
        raise TypeError(f"a packet must be bytes, got {type(packet).__name__}")
    return bytes(packet)
