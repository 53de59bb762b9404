"""Turbo equalisation on a given channel, with an exact filter: the yardstick of coded links."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.batching import iterate, map_tensors, with_batch_shape
from unfolded_jpnce._core.limits import check_iterations
from unfolded_jpnce.coding.ldpc import Decoding, LDPCCode
from unfolded_jpnce.link.channel import Channel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.receiver.detectors.ep import EPDetector

# In each iteration. More of either decode hardly more blocks.
_DETECTOR_ITERATIONS, _DECODER_ITERATIONS = 2, 8


@dataclass(frozen=True)
class _Iteration:
    received: Tensor
    channel: Channel
    noise_variance: Tensor
    decoding: Decoding


class TurboDetector(nn.Module):
    """:class:`EPDetector` and the decoder exchange extrinsic LLRs, until a frame's parity checks hold.

    Each frame is one block. Call it as the detector is called, for a :class:`Decoding`.
    """

    def __init__(self, frame: Frame, code: LDPCCode, num_antennas: int = 1, iterations: int = 12) -> None:
        super().__init__()
        self.detector, self.code = EPDetector(frame, _DETECTOR_ITERATIONS, num_antennas), code
        self.iterations = check_iterations("iterations", iterations)

    @torch.no_grad()
    def forward(self, received: Tensor, channel: Channel, noise_variance: Tensor | float) -> Decoding:
        batch = received.shape[: -1 - (self.detector.num_antennas > 1)]
        noise = torch.as_tensor(noise_variance).to(received.real).expand(received.shape[:-1])

        def flat(part: Tensor) -> Tensor:
            return part.reshape(batch.numel(), *part.shape[len(batch) :])

        def step(last: _Iteration, _: int) -> tuple[_Iteration, Tensor]:
            found = self.detector(last.received, last.channel, last.noise_variance, last.decoding.extrinsic)
            decoding = self.code.iterated(found.extrinsic, last.decoding, _DECODER_ITERATIONS)
            return replace(last, decoding=decoding), decoding.reliable

        first = _Iteration(
            flat(received), map_tensors(flat, channel), flat(noise), self.code.undecided(flat(received))
        )
        return with_batch_shape(
            iterate(first, step, lambda last: last.decoding, self.iterations, True)[0], batch
        )
