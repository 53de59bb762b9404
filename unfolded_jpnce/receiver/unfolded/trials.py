"""When a frame stops, and how it is retried."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, concatenate, map_tensors, select
from unfolded_jpnce._core.threads import check_interruption
from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status
from unfolded_jpnce.link.pulse import Pulse
from unfolded_jpnce.receiver.result import ReceiverResult
from unfolded_jpnce.receiver.unfolded.layer import Layer
from unfolded_jpnce.receiver.unfolded.model import LinkModel
from unfolded_jpnce.receiver.unfolded.read_out import read_out
from unfolded_jpnce.receiver.unfolded.state import ChannelBelief, State, first_bits


@dataclass(frozen=True)
class _Active:
    """Frames that are being decoded: their ``rows`` in the call, and the ``layers`` of their latest trial."""

    state: State
    rows: Tensor
    layers: Tensor
    retries: Tensor


@dataclass(frozen=True)
class Trials:
    """A trial ends when its frame is done, or after ``num_layers``. Unreliable frames are then retried.

    A retry keeps the soft symbols and the learned prior, and starts the channel and the decoder afresh. The
    result is that of the first reliable trial, or else of the one whose bits explain the frame best. With
    several streams, those that have decoded stay so, and the trial with the most reliable ones wins.
    """

    model: LinkModel
    layer: Layer
    code: LDPCCode | None
    pulse: Pulse
    num_layers: int
    max_retries: int

    def without_stopping(self, state: State) -> ReceiverResult:
        """Every frame takes every layer, and ignores those after its end. Nothing is read back."""
        best = None
        for _ in range(1 + self.max_retries):
            state = self.layer(self.model, state if best is None else self._restarted(state), self.code)
            for _ in range(1, self.num_layers):
                state = choose(state.done, state, self.layer(self.model, state, self.code))
            found = read_out(self.model, state, self.pulse)
            best = found if best is None else choose(_deserves_retry(best), _better(found, best), best)
        assert best is not None
        return best

    def in_turns(self, first_state: Callable[[slice], State], count: int, size: int) -> ReceiverResult:
        """Work on ``size`` of ``count`` frames at a time. Those that end make room for the next.

        So the few frames that go deep share each operation's overhead with others, in little memory.
        """
        parts: list[_Active] = []
        started, result = 0, None
        while parts or started < count:
            check_interruption()
            if (room := min(size - sum(len(part.rows) for part in parts), count - started)) > 0:
                state = first_state(slice(started, started + room))
                rows = started + torch.arange(room, device=state.depth.device)
                parts, started = [*parts, _Active(state, rows, 0 * rows, 0 * rows)], started + room
            active = parts[0] if len(parts) == 1 else concatenate(parts)
            active = replace(
                active, state=self.layer(self.model, active.state, self.code), layers=active.layers + 1
            )
            ended = active.state.done | (active.layers == self.num_layers)
            parts = _among(active, ~ended)
            for last in _among(active, ended):
                found = read_out(self.model, last.state, self.pulse)
                if result is None:
                    result = map_tensors(lambda part: part.new_zeros(count, *part.shape[1:]), found)
                if last.retries.any():
                    earlier = map_tensors(lambda whole: whole[last.rows], result)  # noqa: B023
                    found = choose(last.retries > 0, _better(found, earlier), found)
                map_tensors(lambda whole, new: whole.index_copy_(0, last.rows, new), result, found)  # noqa: B023
                for again in _among(last, _deserves_retry(found) & (last.retries < self.max_retries)):
                    parts.append(
                        _Active(self._restarted(again.state), again.rows, 0 * again.rows, again.retries + 1)
                    )
        assert result is not None
        return result

    def _restarted(self, state: State) -> State:
        channel = ChannelBelief.from_prior(self.model, state.channel.prior_variance)
        bits = choose(state.bits.decoded, state.bits, first_bits(state.bits.prior, self.code))
        return replace(state, channel=channel, bits=bits)


def _among(active: _Active, wanted: Tensor) -> list[_Active]:
    """The frames that are ``wanted`` as one part, or no part if there are none."""
    (places,) = wanted.nonzero(as_tuple=True)
    return [] if len(places) == 0 else [active if len(places) == len(wanted) else select(active, places)]


def _deserves_retry(result: ReceiverResult) -> Tensor:
    return (result.status == int(Status.MAX_ITERATIONS)).any(1)


def _better(found: ReceiverResult, earlier: ReceiverResult) -> ReceiverResult:
    """With the count of layers that ``found`` has reached."""
    left, least = ((part.channel.noise_variance + 1e-30).log().sum((1, 2)) for part in (found, earlier))
    # The codes rise from a reliable stream to one that broke down.
    worse = (found.status - earlier.status).sum(1)
    best = choose((worse < 0) | (worse == 0) & (left < least), found, earlier)
    assert isinstance(best.channel, ChannelEstimate)
    assert isinstance(found.channel, ChannelEstimate)
    iterations = best.channel.iterations.maximum(found.channel.iterations)
    return replace(best, channel=replace(best.channel, iterations=iterations))
