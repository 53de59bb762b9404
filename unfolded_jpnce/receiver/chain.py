"""The paper's receiver: estimate from the pilots, then detect."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from unfolded_jpnce.checks import check_integer, check_signal
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.receiver.detectors import EPDetector, MMSEDetector
from unfolded_jpnce.receiver.result import ReceiverResult

_NOISE_SHARE = 0.2


class SequentialReceiver(nn.Module):
    """Any estimator on the pilots, with the data taken for noise, followed by a detector.

    Args:
        frame: The layout of the frames.
        estimator: Called as ``estimator(received, reference)``.
        detector: By default :class:`MMSEDetector`.
        feedback_rounds: How often the decided data join the reference for a new estimate.
    """

    def __init__(
        self,
        frame: Frame,
        estimator: Callable[[Tensor, Tensor], ChannelEstimate],
        detector: EPDetector | None = None,
        feedback_rounds: int = 0,
    ) -> None:
        super().__init__()
        self.frame, self.estimator = frame, estimator
        self.detector = detector or MMSEDetector(frame)
        self.feedback_rounds = check_integer("feedback_rounds", feedback_rounds, 0)
        frame.check_prefix(getattr(estimator, "max_delay", 0))

    @torch.no_grad()
    def forward(self, received: Tensor) -> ReceiverResult:
        """Decode ``received (..., N)``, prefix removed."""
        check_signal("received", received, self.frame.num_subcarriers)
        channel = self.estimator(received, self.frame.pilot_signal(received.dtype, received.device))
        # That estimate took the data for noise, so only a share of its noise variance is noise.
        detection = self.detector(received, channel, channel.noise_variance * _NOISE_SHARE)
        for _ in range(self.feedback_rounds):
            channel = self.estimator(received, self.frame.modulate(detection.bits, received.dtype))
            detection = self.detector(received, channel)
        return ReceiverResult(**vars(detection), channel=channel)
