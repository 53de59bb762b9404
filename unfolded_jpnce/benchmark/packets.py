"""The speed and the memory of ``send`` and ``receive``."""

import cProfile
import inspect
import io
import os
import pstats
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext, suppress
from pathlib import Path

import numpy as np
import psutil
import torch

from unfolded_jpnce._core.threads import torch_on_one_thread
from unfolded_jpnce.benchmark import timed_recording
from unfolded_jpnce.packets import decoding
from unfolded_jpnce.packets.file_assembly import FileAssembler
from unfolded_jpnce.packets.file_format import FileSender
from unfolded_jpnce.packets.framing import Deframer
from unfolded_jpnce.packets.modes import announced_mode
from unfolded_jpnce.packets.receiver import PacketReceiver
from unfolded_jpnce.packets.store import PacketStore
from unfolded_jpnce.packets.transmitter import PacketTransmitter
from unfolded_jpnce.radio import synchronisation
from unfolded_jpnce.radio.filters import Samples, mixed
from unfolded_jpnce.radio.pieces import find_pieces
from unfolded_jpnce.radio.preset import LINK_RATE, PERIOD, radio_frame
from unfolded_jpnce.radio.segments import segments
from unfolded_jpnce.radio.tones import without_strong_tones
from unfolded_jpnce.radio.transmitter import transmit_waveform
from unfolded_jpnce.receiver.unfolded.layer import Layer
from unfolded_jpnce.receiver.unfolded.read_out import read_out

_OVERSAMPLING, _SNR_DB, _OFFSET = 2, 20, 1.3 / 256
# At 0, −6 and −10 dB, after 0, 1 and 3 samples of the link.
_TAPS = np.array([1, 0, 0.5j, 0, 0, 0, -0.32])
_DECODED_FRAMES = 200
_STAGES: dict[str, list[Callable[..., object]]] = {
    "taking the samples in": [segments],
    "looking for tones": [without_strong_tones],
    "searching and probing": [synchronisation._filtered, find_pieces],
    "filtering the frames out": [synchronisation._cut],
    "reading the announcement": [announced_mode],
    "the receiver's layers": [Layer.forward],
    "the receiver's read-out": [read_out],
    "CRCs and packets": [decoding._contents, Deframer.packet],
    "assembling the file": [FileAssembler.add],
}


def _over_the_air(sent: np.ndarray) -> Samples:
    signal = mixed(np.convolve(np.pad(sent, 2000), _TAPS), _OFFSET / _OVERSAMPLING).astype(np.complex64)
    deviation = float(np.std(signal)) * (_OVERSAMPLING * 10 ** (-_SNR_DB / 10) / 2) ** 0.5
    noise = np.random.default_rng(0).standard_normal(2 * len(signal), np.float32).view(np.complex64)
    return signal + deviation * noise


def _file_for(frames: float) -> tuple[PacketTransmitter, FileSender, bytes]:
    """With no repair frames, of about this many."""
    transmitter = PacketTransmitter(_OVERSAMPLING)
    sender = FileSender(transmitter.frame_capacity, 0)
    return transmitter, sender, np.random.default_rng(0).bytes(round(frames * sender.symbol_size))


def file_recording(frames: int) -> Samples:
    transmitter, sender, data = _file_for(frames)
    return _over_the_air(np.concatenate(list(transmitter.send(sender.packets(io.BytesIO(data))))))


def decode_seconds(checkout: Path) -> float:
    """A frame, on all cores and through the same channel."""
    frame = radio_frame()
    bits = torch.randint(2, (_DECODED_FRAMES, frame.num_bits), generator=torch.Generator().manual_seed(0))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "recording.npy")
        np.save(source, _over_the_air(transmit_waveform(frame, frame.modulate(bits), _OVERSAMPLING).numpy()))
        command = [sys.executable, "-P", inspect.getfile(timed_recording), str(source)]
        return float(subprocess.check_output(command, env={**os.environ, "PYTHONPATH": str(checkout)}))


def _received(recording: Samples, processes: int) -> Iterator[tuple[float, int]]:
    """The time and the frames so far, at the start and after each batch."""
    receiver = PacketReceiver(_OVERSAMPLING, processes=processes)
    with closing(PacketStore()) as store, torch_on_one_thread() if processes == 1 else nullcontext():
        assembler = FileAssembler(store)
        yield time.perf_counter(), 0
        for packets in receiver.batches(recording):
            assembler.add(packets)
            yield time.perf_counter(), receiver.summary.found
        if not assembler.is_whole:
            raise ValueError("the file did not come whole, so its speed would mean nothing")


def receive_seconds(recording: Samples, processes: int) -> float:
    """A frame, over the second half. The other processes start during the first."""
    marks = list(_received(recording, processes))
    (start, before), (stop, after) = marks[(len(marks) - 1) // 2], marks[-1]
    return (stop - start) / (after - before)


def stage_shares(recording: Samples) -> dict[str, float]:
    with cProfile.Profile() as profile:
        marks = list(_received(recording, 1))
    times, total = pstats.Stats(profile).stats, marks[-1][0] - marks[0][0]  # type: ignore[attr-defined]
    shares = {
        stage: sum(times[cProfile.label(function.__code__)][3] for function in functions) / total
        for stage, functions in _STAGES.items()
    }
    return {**shares, "the rest": 1 - sum(shares.values())}


def pipeline_peaks(seconds: float) -> list[int]:
    """The resident bytes of each command, for that much signal."""
    command, flags = [sys.executable, "-m", "unfolded_jpnce"], ["--oversampling", str(_OVERSAMPLING)]
    with tempfile.TemporaryDirectory() as folder:
        source, received = Path(folder, "sent"), Path(folder, "received")
        source.write_bytes(_file_for(seconds * LINK_RATE / PERIOD)[2])
        quiet = subprocess.DEVNULL
        send = psutil.Popen(
            [*command, "send", source, "-", "--repair", "0", *flags], stdout=subprocess.PIPE, stderr=quiet
        )
        receive = psutil.Popen(
            [*command, "receive", "-", "--output", received, *flags], stdin=send.stdout, stderr=quiet
        )
        send.stdout.close()
        peaks = [0, 0]
        while receive.poll() is None:
            peaks = [
                max(peak, _resident(process)) for peak, process in zip(peaks, (send, receive), strict=True)
            ]
            time.sleep(0.02)
        if send.wait() or receive.returncode or received.read_bytes() != source.read_bytes():
            raise ValueError("the file did not come whole, so its memory would mean nothing")
    return peaks


def _resident(process: psutil.Process) -> int:
    with suppress(psutil.Error):
        return sum(each.memory_info().rss for each in (process, *process.children()))
    return 0
