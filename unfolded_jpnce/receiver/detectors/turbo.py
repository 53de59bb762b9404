"""Turbo equalisation on a given channel, with an exact filter: the yardstick of coded links."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.batching import choose, iterate, map_tensors, with_batch_shape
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

    Each stream's frame is one block. Call it as the detector is called, for a :class:`Decoding`.
    """

    def __init__(
        self, frame: Frame | Sequence[Frame], code: LDPCCode, num_antennas: int = 1, iterations: int = 12
    ) -> None:
        super().__init__()
        self.detector, self.code = EPDetector(frame, _DETECTOR_ITERATIONS, num_antennas), code
        self.iterations = check_iterations("iterations", iterations)

    @torch.no_grad()
    def forward(self, received: Tensor, channel: Channel, noise_variance: Tensor | float) -> Decoding:
        batch = received.shape[: -1 - (self.detector.num_antennas > 1)]
        noise = torch.as_tensor(noise_variance).to(received.real).expand(received.shape[:-1])

        def flat(part: Tensor) -> Tensor:
            return part.reshape(batch.numel(), *part.shape[len(batch) :])

        def by_frame(blocks: Decoding) -> Decoding:
            return map_tensors(
                lambda part: part.view(-1, *self.detector.stream_axis, *part.shape[1:]), blocks
            )

        def step(last: _Iteration, _: int) -> tuple[_Iteration, Tensor]:
            found = self.detector(last.received, last.channel, last.noise_variance, last.decoding.extrinsic)
            llr, earlier = blocks_of(found.extrinsic), map_tensors(blocks_of, last.decoding)
            decoding = by_frame(self.code.iterated(llr, earlier, _DECODER_ITERATIONS))
            decoding = choose(last.decoding.reliable, last.decoding, decoding)
            return replace(last, decoding=decoding), decoding.reliable.view(len(last.received), -1).all(1)

        def blocks_of(part: Tensor) -> Tensor:
            return part.flatten(0, len(self.detector.stream_axis))

        undecided = self.code.undecided(received.new_empty(batch.numel() * len(self.detector.frames), 0))
        first = _Iteration(flat(received), map_tensors(flat, channel), flat(noise), by_frame(undecided))
        return with_batch_shape(
            iterate(first, step, lambda last: last.decoding, self.iterations, True)[0], batch
        )
