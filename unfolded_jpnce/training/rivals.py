"""The unfolded receiver's block errors by layer, beside JointReceiver's and those with the true channel."""

import math
import warnings
from collections import defaultdict
from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.batching import select
from unfolded_jpnce._core.checks import OverMemoryLimit
from unfolded_jpnce.link.channel import Channel
from unfolded_jpnce.receiver.detectors.ep import EPDetector
from unfolded_jpnce.receiver.detectors.oamp import OAMPDetector
from unfolded_jpnce.receiver.detectors.turbo import TurboDetector
from unfolded_jpnce.receiver.joint_receiver import JointReceiver
from unfolded_jpnce.receiver.result import ReceiverResult
from unfolded_jpnce.receiver.unfolded.layer import Layer
from unfolded_jpnce.training.coded_frames import CodedBatch, CodedFrames
from unfolded_jpnce.training.random_links import CodedLink
from unfolded_jpnce.training.receiver_module import each_layer, receiver_for


@torch.no_grad()
def lost_by_layer(data: CodedFrames, layer: Layer, num_frames: int) -> dict[str, list[float]]:
    """Of that many validation frames, spread over the links. A rival's share is the same at every layer.

    JointReceiver takes no streams, so links that have them are counted apart. It is left out, with a warning,
    if a link is too large for it.
    """
    lost: dict[str, list[Tensor]] = defaultdict(list)
    index, wanted, with_joint = 0, num_frames, True
    while wanted > 0:
        batch, channel = data.validation_batch(index)
        rows = slice(min(wanted, math.ceil(num_frames / data.validation_links)))
        batch, coded = select(batch, rows), data.link(batch.link)
        # The rivals cannot be told each frame's own σ², so nobody is.
        batch = replace(batch, told_variance=torch.full_like(batch.told_variance, math.nan))
        own, suffix = _lost_by_unfolded(coded, layer, batch), "_streams" * coded.link.has_streams
        lost["unfolded" + suffix].append(own)
        if with_joint and not coded.link.has_streams:
            try:
                lost["joint"].append(_is_wrong(_by_joint(coded, batch), batch).expand_as(own))
            except OverMemoryLimit as error:
                warnings.warn(f"JointReceiver is left out of the comparison: {error}", stacklevel=2)
                with_joint = False
                del lost["joint"]
        with_truth = _by_true_channel(coded, batch, select(channel, rows))
        lost["true_channel" + suffix].append(_is_wrong(with_truth, batch).expand_as(own))
        index, wanted = index + 1, wanted - len(batch.bits)
    return {name: torch.cat(parts, 1).double().mean(1).tolist() for name, parts in lost.items()}


def _is_wrong(message: Tensor, batch: CodedBatch) -> Tensor:
    """``(B·U,)``."""
    return (message.flatten(0, -2) != batch.message.flatten(0, 1)).any(-1)


def _lost_by_unfolded(coded: CodedLink, layer: Layer, batch: CodedBatch) -> Tensor:
    """``(layers, B·U)``."""
    receiver = receiver_for(coded, layer)
    lost = torch.ones(receiver.num_layers, *batch.bits.shape[:2], dtype=torch.bool)
    for depth, (state, rows) in enumerate(each_layer(receiver, batch, 0, receiver.num_layers)):
        decoding = state.bits.decoding
        message = state.bits.llr > 0 if decoding is None else decoding.message
        lost[depth:, rows] = (message.flatten(2) != batch.message[rows]).any(-1)
    return lost.flatten(1)


def _by_true_channel(coded: CodedLink, batch: CodedBatch, channel: Channel) -> Tensor:
    found = _best_detector(coded)(batch.received, channel, batch.noise_variance)
    decided: Tensor = found.bits if coded.code is None else found.message
    return decided


def _best_detector(coded: CodedLink) -> nn.Module:
    """Expectation propagation, or OAMP where the matrices of that would be too large."""
    frame, antennas = coded.link.frame, coded.link.num_antennas
    try:
        if coded.code is None:
            return EPDetector(frame, num_antennas=antennas)
        return TurboDetector(frame, coded.code, antennas)
    except OverMemoryLimit:
        return OAMPDetector(frame, num_antennas=antennas, code=coded.code)


def _by_joint(coded: CodedLink, batch: CodedBatch) -> Tensor:
    receiver = JointReceiver(coded.link.only_frame, **coded.link.receiver_settings(), check_reference=False)
    found: ReceiverResult = receiver(batch.received)
    return found.bits if coded.code is None else coded.code.decode(found.llr)
