"""A file of frames to train on."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import DEFAULT_MEMORY_LIMIT, check_memory
from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce.io.arrays import ARRAY_SUFFIXES, read_variables
from unfolded_jpnce.io.capture import open_capture
from unfolded_jpnce.io.frame_array import FrameArray, as_tensor, vector_length
from unfolded_jpnce.io.stored import Stored
from unfolded_jpnce.io.variables import scalar_in
from unfolded_jpnce.link.channel import TapChannel

# The true channels must leave less than this share of the frames unexplained. Wrong lags, a conjugate
# or another order of frames leave all of it or more.
_MOST_UNEXPLAINED = 0.9


@dataclass(frozen=True)
class TrainingFile:
    """``received (B, N)``, ``reference (1 or B, N)`` and, if the file has them, the true channels."""

    received: Tensor
    reference: Tensor
    channel: TapChannel | None
    c1: float | None


def read_training_file(path: Path, layout: str | None = None, with_channels: bool = True) -> TrainingFile:
    """The variables are ``received`` and ``reference``, and optionally ``taps``, ``first_lag`` and ``c1``."""
    if path.suffix.lower() not in set(ARRAY_SUFFIXES) - {".npy"}:
        raise ValueError(
            f"{path} must be an .npz, .mat or .pt file with the variables received and reference"
        )
    capture = open_capture(path, variable="received")
    stored, sent = capture.received, capture.reference
    if sent is None:
        raise ValueError(f"{path} has no variable 'reference'; it holds: {', '.join(capture.variables)}")
    if len(stored.shape) != 2 or min(stored.shape) < 2:
        raise ValueError(
            f"received in {path} must be a matrix of two frames or more, got shape {stored.shape}"
        )
    length = vector_length(sent)
    if length is None and sent.shape != stored.shape:
        raise ValueError(
            f"reference in {path} has shape {sent.shape}; it must be one frame, or have the shape of "
            f"received, {stored.shape}"
        )
    # With a reference for each frame nothing tells the layout, but there are more frames than samples.
    if (
        length is None
        and layout is None
        and stored.shape[1] > stored.shape[0]
        or stored.shape[0] == stored.shape[1]
    ):
        layout = _required(layout, stored)
    lengths = list(stored.shape) if layout and length is None else [length or min(stored.shape)]
    frames = FrameArray.arrange(stored, lengths, layout, f"a reference of {lengths[0]} samples")
    received = _frames(path, "received", stored, frames.layout)
    reference = _frames(path, "reference", sent, frames.layout)
    channel = _channel(path, frames.layout, received, reference, capture.c1) if with_channels else None
    return TrainingFile(received, reference, channel, capture.c1)


def _required(layout: str | None, stored: Stored) -> str:
    if layout is None:
        raise ValueError(
            f"received has shape {stored.shape}, so it is ambiguous whether frames are its rows or its "
            "columns; settle it with --data.layout rows or --data.layout columns"
        )
    return layout


def _whole(path: Path, name: str, array: Stored) -> Tensor:
    needed = math.prod(array.shape) * torch.complex128.itemsize
    check_memory(f"{name} in {path}", needed, DEFAULT_MEMORY_LIMIT, "train on a part of the frames")
    return as_tensor(array.whole(), torch.empty(0, dtype=torch.complex128))


def _frames(path: Path, name: str, array: Stored, layout: str) -> Tensor:
    values = _whole(path, name, array)
    if vector_length(array) is not None:
        return _usable(path, name, values.reshape(1, -1))
    return _usable(path, name, values if layout == "rows" else values.T.contiguous())


def _usable(path: Path, name: str, frames: Tensor) -> Tensor:
    flat = frames.flatten(1)
    if len(bad := (~flat.isfinite().all(-1) | ~flat.any(-1)).nonzero()):
        raise ValueError(
            f"{name} in {path} is all zero or not finite in {len(bad)} frames, first in frame "
            f"{int(bad[0])} (counted from 0); leave those frames out"
        )
    return frames


def _channel(
    path: Path, layout: str, received: Tensor, reference: Tensor, c1: float | None
) -> TapChannel | None:
    found, _ = read_variables(path, ("taps", "first_lag"))
    if "taps" not in found:
        return None
    (count, length), stored = received.shape, found["taps"]
    shape = stored.shape if layout == "rows" else stored.shape[::-1]
    if stored.dtype.kind not in "fiuc" or len(shape) != 3 or (shape[0], shape[2]) != (count, length):
        ends = (count, length) if layout == "rows" else (length, count)
        raise ValueError(
            f"taps in {path} must be numbers of shape ({ends[0]}, lags, {ends[1]}), "
            f"got {stored.dtype} {stored.shape}"
        )
    first_lag = scalar_in(path, "first_lag", found.get("first_lag")) or 0
    if first_lag != int(first_lag) or not -length < first_lag <= length - shape[1]:
        raise ValueError(
            f"first_lag in {path} must be a whole number that keeps the taps within a frame, got {first_lag}"
        )
    taps = _whole(path, "taps", stored)
    taps = _usable(path, "taps", taps if layout == "rows" else taps.permute(2, 1, 0).contiguous())
    channel = TapChannel(
        values=taps, first_lag=int(first_lag), phase=torch.zeros_like(received.real), c1=c1 or 0.0
    )
    left = float((energy(received - channel.apply(reference)) / energy(received)).median())
    if left > _MOST_UNEXPLAINED:
        raise ValueError(
            f"the taps in {path} do not give its received frames: they leave {left:.0%} of the energy. "
            "Frame b must be Σ_l taps[b, l, n] · reference[n − first_lag − l] plus noise, with the phase "
            "noise in the taps. Mend them, or train without them by --data.use_channels false"
        )
    return channel
