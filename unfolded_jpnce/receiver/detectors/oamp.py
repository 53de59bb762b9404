"""The unfolded receiver's symbol step and decoder step, on a channel that is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import iterate
from unfolded_jpnce._core.constants import Constants
from unfolded_jpnce._core.summarised import Facts
from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.qam import BPSK, bits_per_symbol, map_bits
from unfolded_jpnce.receiver.detectors.base import Detector, Observation
from unfolded_jpnce.receiver.detectors.lmmse import TapModel, lmmse
from unfolded_jpnce.receiver.layout import check_code_fits
from unfolded_jpnce.receiver.result import Detection, expected_ber, no_surer_than
from unfolded_jpnce.receiver.unfolded.decoder import DecoderStep
from unfolded_jpnce.receiver.unfolded.frame_model import FrameModel, frame_model
from unfolded_jpnce.receiver.unfolded.state import BitBelief, SymbolBelief, first_bits
from unfolded_jpnce.receiver.unfolded.tiles import Tiles

# For each bit of a symbol, since dense constellations settle later; and the fewest with a code.
_ITERATIONS_PER_BIT, _CODED_ITERATIONS = 5, 30
# A tile is about twice as long as the delays, and so as short beside the fades as they allow.
_SHORTEST_TILE, _LONGEST_TILE = 16, 256
# 70 dB below a symbol, where single precision ends.
_LEAST_VARIANCE = 1e-7


@dataclass(frozen=True)
class _State:
    """``estimate`` is the last LMMSE one, and ``least_ber (B, U)`` what the calibrated iteration expected."""

    channel: TapModel
    estimate: Tensor
    symbols: SymbolBelief
    bits: BitBelief
    least_ber: Tensor


class OAMPDetector(Detector):
    r"""Detection on a given channel by orthogonal AMP (Ma and Ping, 2017), at a cost that grows as N.

    It runs :class:`UnfoldedReceiver`'s symbol step and decoder step with nothing learned, and so is the
    yardstick for long frames. For the site s of variance v, the symbol step is

    .. math:: \hat x = (I/v + H^H H/\sigma^2)^{-1} (s/v + H^H r/\sigma^2), \quad
        \tilde x = s + \frac{\hat x - s}{\kappa v}, \quad \tilde v = \frac1\kappa - v

    The receiver takes one preconditioned step towards x̂ in each layer; here conjugate gradients reach it.

    Call it as :class:`EPDetector` is called. Its LLRs have gradients.

    Args:
        frame: The layout of the frames, with 4- to 256-QAM, or a list with that of each stream.
        iterations: The iterations after the first, which is the linear MMSE detector. By default 5 for
            each bit of a symbol, and with a code at least 30.
        num_antennas: With more than one, ``received`` and the channel have an antenna axis, ``(..., A, N)``.
        code: Of each frame's bits. It is then decoded inside the loop, a frame stops when its parity
            checks hold, and the result has a ``message``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame, generator = uj.design_frame(256, 6, 1), torch.Generator().manual_seed(0)
        >>> code = uj.LDPCCode(k=256, n=frame.num_bits, bits_per_symbol=2)
        >>> message = torch.randint(2, (4, code.k), dtype=torch.uint8, generator=generator)
        >>> link = uj.Link(frame, uj.JakesChannel(20, 6, 1))
        >>> sent = link.simulate(4, 8, generator=generator, bits=code.encode(message))
        >>> found = uj.OAMPDetector(frame, code=code)(sent.received, sent.channel, sent.noise_variance)
        >>> torch.equal(found.message, message), found.reliable
        (True, tensor([True, True, True, True]))
    """

    _cpu_chunk_bytes = 96 * 2**20

    def __init__(
        self,
        frame: Frame | Sequence[Frame],
        iterations: int | None = None,
        num_antennas: int = 1,
        *,
        code: LDPCCode | None = None,
    ) -> None:
        super().__init__(frame, 0 if iterations is None else iterations, num_antennas)
        if iterations is None:
            uncoded = _ITERATIONS_PER_BIT * bits_per_symbol(self.frame.qam_order)
            self.iterations = uncoded if code is None else max(uncoded, _CODED_ITERATIONS)
        if self.frame.qam_order == BPSK:
            raise ValueError("OAMPDetector takes a qam_order of 4 to 256; EPDetector takes BPSK")
        check_code_fits(self.frame, code)
        self.code, self.decoder = code, DecoderStep()
        self._models: dict[int, Constants[FrameModel]] = {}
        self._check_size(remedy="use shorter frames")

    def _facts(self) -> Facts:
        return super()._facts() | ({} if self.code is None else {"code": (self.code.k, self.code.n)})

    def _frame_bytes(self, num_lags: int) -> int:
        values = self.num_antennas * (3 * num_lags + 40) + (0 if self.code is None else 40)
        return 16 * len(self.frames) * self.frame.num_subcarriers * values

    def _detect(self, seen: Observation) -> Detection:
        model, real, shape = self._model(seen), seen.samples.real, seen.taps.shape[:2]
        zeros, ones = (
            seen.samples.new_zeros(*shape, model.data_bins.shape[1]),
            real.new_ones(*shape, model.num_bands),
        )
        prior = None if seen.prior is None else seen.prior.view(*shape, -1)
        bits = first_bits(real.new_zeros(*shape, self.frame.num_bits) if prior is None else prior, self.code)
        symbols = SymbolBelief(zeros, ones, zeros, ones, zeros, ones)
        first = _State(TapModel.of(model, seen), zeros, symbols, bits, real.new_zeros(shape))
        step, read_out = partial(self._iteration, model), partial(self._read_out, prior is not None)
        found = iterate(first, step, read_out, 1 + self.iterations, self.code is not None)[0]
        return self._checked(seen, found) if self.code is None else found

    def _model(self, seen: Observation) -> FrameModel:
        length = self.frame.num_subcarriers
        # A pulse reaches as far before the first delay as past the last.
        size = min(max(_SHORTEST_TILE, 2 * sum(seen.lags)), _LONGEST_TILE, max(2, length // 2))
        if (size := 2 ** (size.bit_length() - 1)) not in self._models:
            self._models[size] = Constants(frame_model(self.frames, Tiles.of_size(length, size), True))
        return self._models[size].like(seen.samples)

    def _iteration(self, model: FrameModel, state: _State, index: int) -> tuple[_State, Tensor]:
        old = state.symbols
        estimate = lmmse(model, state.channel, old.site, old.site_variance, state.estimate)
        variance, uncertainty = (
            model.by_symbol(old.site_variance),
            state.channel.uncertainty(model, old.site_variance),
        )
        heard = replace(
            old,
            cavity=old.site + (estimate - old.site) * (uncertainty / variance),
            cavity_variance=(uncertainty - variance).clamp_min(_LEAST_VARIANCE),
        )
        controls = dict.fromkeys((knob.name for knob in self.decoder.knobs), torch.ones_like(state.least_ber))
        symbols, bits, _ = self.decoder.updated(model, heard, state.bits, controls, self.code)
        # Later iterations correct few more symbols, but grow sure of wrong ones.
        is_calibrated = index == model.demapper.bits_per_symbol
        least_ber = expected_ber(bits.llr - bits.prior) if is_calibrated else state.least_ber
        return _State(state.channel, estimate, symbols, bits, least_ber), bits.decoded.all(1)

    def _read_out(self, has_prior: bool, state: _State) -> Detection:
        llr, decoding, equalized = state.bits.llr, state.bits.decoding, state.symbols.cavity
        bits = (llr > 0).to(torch.uint8)
        symbols, prior = map_bits(bits, self.frame.qam_order, equalized.dtype), state.bits.prior
        found = Detection(symbols, equalized, bits, llr, prior_llr=prior if has_prior else None)
        if decoding is None:
            return no_surer_than(found, state.least_ber)
        return replace(found, message=decoding.message.flatten(2), checks_hold=state.bits.decoded)
