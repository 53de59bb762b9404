"""One layer of the unfolded receiver."""

from dataclasses import replace

from torch import Tensor, nn

from unfolded_jpnce._core.checks import check_integer
from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.layers.control import MAX_HIDDEN_SIZE
from unfolded_jpnce.receiver.unfolded.channel import ChannelStep
from unfolded_jpnce.receiver.unfolded.control import Controller, Controls
from unfolded_jpnce.receiver.unfolded.decoder import DecoderStep
from unfolded_jpnce.receiver.unfolded.model import LinkModel
from unfolded_jpnce.receiver.unfolded.phase import PhaseStep
from unfolded_jpnce.receiver.unfolded.prior import PriorStep
from unfolded_jpnce.receiver.unfolded.state import State, fitted_share
from unfolded_jpnce.receiver.unfolded.symbols import SymbolStep
from unfolded_jpnce.receiver.unfolded.whitening import WHITENING_KNOBS, Residual, Whitener


class Layer(nn.Module):
    """The five steps in turn. Every layer of a receiver is this one module, on any link.

    Args:
        hidden_size: Width of the networks; 0 leaves only learned constants.
    """

    def __init__(self, hidden_size: int) -> None:
        super().__init__()
        self.hidden_size = check_integer("hidden_size", hidden_size, 0, MAX_HIDDEN_SIZE)
        self.channel, self.phase, self.prior = ChannelStep(), PhaseStep(), PriorStep(hidden_size // 2)
        self.symbols, self.decoder = SymbolStep(), DecoderStep()
        steps = self.channel, self.phase, self.prior, self.symbols, self.decoder
        self.control = Controller([*WHITENING_KNOBS, *(k for step in steps for k in step.knobs)], hidden_size)

    def forward(
        self, model: LinkModel, state: State, code: LDPCCode | None, offsets: Tensor | None = None
    ) -> State:
        values, memory = self.control(model, state, offsets)
        controls = self.control.named(values)
        model = model.rotated(state.phase.rotation)
        state, residual = with_residual(model, state, controls)
        state = self.channel(model, state, controls, residual)
        matched = model.matched_samples(state.channel.responses, residual.modes)
        state = self.phase(model, state, controls, residual, matched)
        state = self.prior(model, state, controls)
        state = self.symbols(model.rotated(state.phase.rotation), state, controls, matched)
        state = self.decoder(model, state, controls, code)
        return replace(state, memory=memory, depth=state.depth + 1)


def with_residual(model: LinkModel, state: State, controls: Controls) -> tuple[State, Residual]:
    """The whitened residual, and in the state how far its power is from what the model expects."""
    whitener = Whitener.of(model, state, controls)
    sent = model.sent(state.symbols.site)
    left = state.phase.derotated - model.through(state.channel.responses, model.spectrum_of_samples(sent))
    on_tiles, (on_quiet_bins, quiet_misfit) = whitener.on_tiles(left), whitener.on_quiet_bins(left)
    expected = model.length * whitener.mean_diagonal * (1 - fitted_share(model, state))
    misfits = replace(state.misfits, samples=energy(on_tiles) / expected + 1e-6, quiet_bins=quiet_misfit)
    whitened = on_tiles + on_quiet_bins
    return replace(state, misfits=misfits), Residual(whitener, whitened, model.by_mode(whitened), sent)
