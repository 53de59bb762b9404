"""One chunk of coded blocks at one point. Every method has the same bits, samples, energy and channels."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import map_tensors
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.coding.ldpc import Decoding, LDPCCode
from unfolded_jpnce.evaluation.experiment import Experiment, Point
from unfolded_jpnce.evaluation.methods import (
    ORACLE_TURBO,
    PERFECT_CSI,
    SIONNA_OFDM,
    UNFOLDED_RECEIVER,
    Method,
)
from unfolded_jpnce.evaluation.scoring import Record
from unfolded_jpnce.evaluation.tally import Tally
from unfolded_jpnce.evaluation.trial import build_method
from unfolded_jpnce.link.channel import Channel
from unfolded_jpnce.link.qam import bits_per_symbol
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.modems.block_code import ShuffledCode, block_code
from unfolded_jpnce.modems.modem import FrameModem, Modem, Reception, received_through
from unfolded_jpnce.modems.ofdm_tuning import LONGEST_BLOCK, best_ofdm
from unfolded_jpnce.receiver.joint_receiver import JointReceiver
from unfolded_jpnce.receiver.result import Detection

# Blocks on which the rival tries its layouts, and how many times as many give it the covariances.
_TUNING_BLOCKS, _COVARIANCE_FACTOR = 400, 3


@dataclass(frozen=True)
class _Ends:
    """A plain code is decoded inside the modem's receiver, and a shuffled one after it."""

    modem: Modem
    code: LDPCCode | ShuffledCode

    def decode(self, reception: Reception) -> tuple[Tensor, Tensor]:
        """The messages ``(B, U, k)``, and the blocks on which the receiver broke down."""
        if isinstance(self.code, ShuffledCode):
            llr = self.modem.llrs(reception)
            return self.code.decode(llr), ~llr.isfinite().all(-1).cpu()
        assert isinstance(self.modem, FrameModem)
        found = self.modem.detect(reception).cpu()
        if isinstance(found, Decoding):
            return found.message[:, 0], ~found.message_llr.isfinite().all(-1)[:, 0]
        assert found.message is not None
        # A frame that could not be used has no LLRs.
        return found.message[:, 0], ~found.llr[:, 0].any(-1)


class CodedTrials:
    """A block is ``block_frames`` of the link's frames long, and its channel runs on through all of it.

    Each stream sends a block of its own, with those bits and that energy.
    """

    def __init__(self, experiment: Experiment, link: Link, device: torch.device) -> None:
        self.experiment, self.link, self.methods = experiment, link, experiment.methods(link)
        frame = link.frames[0]
        self.block_samples = experiment.block_frames * (frame.num_subcarriers + frame.prefix_length)
        self.information_bits = round(experiment.code_rate * experiment.block_frames * frame.num_bits)
        self._like = torch.empty(0, dtype=experiment.dtype, device=device)
        self._links = {point.speed: _at_speed(link, point.speed) for point in experiment.points}
        self.links = [experiment.link_of(method, link) for method in self.methods]
        self.built: dict[tuple[str, float, float | None], Any] = {}
        # Neighbouring points differ in their SNR alone.
        self._examples = lru_cache(1)(
            lambda point, count: self._draw(point, count, seeded_generator(Purpose.COVARIANCE))
        )
        self._ends: dict[tuple[object, ...], _Ends] = {}
        # The rival is tuned when a point needs it; any other wrong setting is named before the work starts.
        for method in self.methods:
            if method.class_path != SIONNA_OFDM:
                for point in experiment.points:
                    self._ends_for(method, point)
            elif self.block_samples > LONGEST_BLOCK:
                raise ValueError(
                    f"{method.name} takes blocks of up to {LONGEST_BLOCK} samples, not {self.block_samples}; "
                    "lower block_frames or num_subcarriers"
                )

    @property
    def received_gains_db(self) -> list[float]:
        """How far what every curve receives lies above a data symbol of the link's frame."""
        return [-self.link.frames[0].symbol_snr_db(0, "total")]

    @torch.no_grad()
    @at_full_precision
    def run(self, point: Point, chunk: int) -> Record:
        count, generator = self.experiment.chunk_size(chunk), self.experiment.generator(point, chunk)
        channel, noise = self._draw(point, count, generator)
        message = torch.randint(
            2, (count, len(self.link.frames), self.information_bits), dtype=torch.uint8, generator=generator
        )
        scores = {}
        for method in self.methods:
            ends = self._ends_for(method, point)
            sent = ends.modem.transmit(ends.code.encode(message))
            found, failed = ends.decode(received_through(channel, sent, noise, self._noise_variance(point)))
            lost = (found != message).any(-1) | failed
            layout = f"{ends.modem.layout}, rate {self.information_bits / ends.modem.coded_bits:.2f}"
            for name, streams in method.curves(self.link).items():
                scores[name] = {
                    "failed": int(failed[:, streams].any(1).sum()),
                    "layout": layout,
                    "tallies": {"bler": list(Tally.of(lost[:, streams].sum(1), len(streams)))},
                }
        return {"scores": scores}

    def _draw(self, point: Point, count: int, generator: torch.Generator) -> tuple[Channel, Tensor]:
        """The channel has an axis of streams, even for one."""
        link = self._links[point.speed]
        channel = link.draw_channels(count, self.block_samples, point.phase_noise_variance, generator)
        channel = channel if link.has_streams else map_tensors(lambda part: part.unsqueeze(1), channel)
        return channel, link.draw_noise(count, self.block_samples, generator)

    def _noise_variance(self, point: Point) -> float:
        """Beside blocks of unit power."""
        noise, axis = 10 ** (-point.snr_db / 10), self.experiment.snr_axis
        if axis == "symbol":
            return float(noise * 10 ** (self.link.frames[0].symbol_snr_db(0, "total") / 10))
        return float(noise * (self.block_samples / self.information_bits if axis == "ebn0" else 1))

    def _ends_for(self, method: Method, point: Point) -> _Ends:
        is_rival = method.class_path == SIONNA_OFDM
        key = method.name, point.phase_noise_variance, point.speed, point.snr_db if is_rival else None
        if key not in self._ends:
            try:
                self._ends[key] = self._rival(method, point) if is_rival else self._own(method, point)
            except ValueError as error:
                raise ValueError(f"{method.name}: {error}") from None
        return self._ends[key]

    def _rival(self, method: Method, point: Point) -> _Ends:
        count = method.init_args.get("tuning_blocks", _TUNING_BLOCKS)
        examples, noise = self._examples(point._replace(snr_db=0), _COVARIANCE_FACTOR * count)
        modem = best_ofdm(examples, noise[:count], self._noise_variance(point), self.information_bits)
        return self._with_shuffled_code(modem)

    def _with_shuffled_code(self, modem: Modem) -> _Ends:
        return _Ends(modem, ShuffledCode(self.information_bits, modem.coded_bits, modem.bits_per_symbol))

    def _own(self, method: Method, point: Point) -> _Ends:
        link = self.experiment.link_of(method, self._links[point.speed])
        frame, code = link.frames[0], None
        if method.class_path in (UNFOLDED_RECEIVER, ORACLE_TURBO):
            if self.block_samples >= 2 * (frame.num_subcarriers + frame.prefix_length):
                raise ValueError("its decoder takes a frame at a time, so a block must be one frame long")
            code = block_code(self.information_bits, frame.num_bits, bits_per_symbol(frame.qam_order))
        built = build_method(method, link, point.phase_noise_variance, self._like.device, True, code)
        self.built[method.name, point.phase_noise_variance, point.speed] = built

        def receiver(frames: Tensor, truth: Channel, noise_variance: float) -> Detection | Decoding:
            if method.class_path in (PERFECT_CSI, ORACLE_TURBO):
                return built(frames, method.told_of(truth), noise_variance)
            is_burst = isinstance(built, JointReceiver) and frames.shape[1] > 1
            return built.track(frames) if is_burst else built(frames)

        modem = FrameModem(link, self.block_samples, receiver, self._like)
        return self._with_shuffled_code(modem) if code is None else _Ends(modem, code)


def _at_speed(link: Link, speed: float | None) -> Link:
    return link if speed is None else replace(link, channel=link.channel.at_speed(speed))
