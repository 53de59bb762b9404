"""What a receiver returns."""

from dataclasses import dataclass

from torch import Tensor

from unfolded_jpnce.estimators.estimate import ChannelEstimate, TapEstimate
from unfolded_jpnce.receiver.beliefs import Detection


@dataclass(frozen=True)
class ReceiverResult(Detection):
    """The data, as in :class:`Detection`, and the channel that they came through."""

    channel: ChannelEstimate | TapEstimate

    @property
    def status(self) -> Tensor:
        """Codes of :class:`Status`. From ``NO_SIGNAL`` on, a frame's LLRs are zero."""
        return self.channel.status
