"""One chunk of frames at one point, run through every method."""

from dataclasses import replace
from typing import Any

import torch

from unfolded_jpnce._core.antennas import first_antenna
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce.bounds.cramer_rao import cramer_rao_bound
from unfolded_jpnce.bounds.oracle import OracleLMMSE
from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.evaluation.detectors import OAMP
from unfolded_jpnce.evaluation.experiment import Experiment, Point
from unfolded_jpnce.evaluation.methods import (
    BOUND,
    ORACLE_LMMSE,
    ORACLE_TURBO,
    PERFECT_CSI,
    RECEIVERS,
    Method,
)
from unfolded_jpnce.evaluation.scoring import Answer, Record, scores, stream_scores
from unfolded_jpnce.link.channel import Channel, PathChannel, as_channel
from unfolded_jpnce.link.simulation import Link, Transmission
from unfolded_jpnce.receiver.detectors.sequential import SequentialReceiver
from unfolded_jpnce.receiver.detectors.turbo import TurboDetector

# Enough for any frame's real paths; a grid's other atoms would only crowd the picture.
_EXAMPLE_PATHS = 24


class Trials:
    """Builds every method at once, so that a wrong setting is named before any work starts."""

    def __init__(self, experiment: Experiment, link: Link, device: torch.device) -> None:
        self.experiment, self.link, self.device = experiment, link, device
        self.methods = experiment.methods(link)
        self.links = [experiment.link_of(method, link) for method in self.methods]
        self.built = {
            (method.name, variance): build_method(method, own, variance, device, experiment.carries_data)
            for method, own in zip(self.methods, self.links, strict=True)
            for variance in {point.phase_noise_variance for point in experiment.points}
        }

    @property
    def received_gains_db(self) -> list[float]:
        """How far all that each curve receives lies above a data symbol."""
        return [-own.frames[0].symbol_snr_db(0, "total", self.experiment.carries_data) for own in self.links]

    def link_of(self, method: Method) -> Link:
        return self.links[self.methods.index(method)]

    def frames(self, point: Point, chunk: int, link: Link | None = None) -> Transmission:
        """The chunk's frames. Every waveform meets the same channels and the same noise."""
        experiment, link = self.experiment, link or self.link
        sent = link.simulate(
            experiment.chunk_size(chunk),
            self._symbol_snr_db(point, link),
            point.phase_noise_variance,
            generator=experiment.generator(point, chunk),
            data=experiment.carries_data,
            dtype=torch.complex128,
        )
        return sent.to(experiment.dtype, self.device)

    @torch.no_grad()
    def run(self, point: Point, chunk: int) -> Record:
        """Each method's tallies and failed frames; for the first chunk, an example frame too."""
        frames: dict[int, Transmission] = {}
        record: Record = {"scores": {}}
        examples = {}
        for method, link in zip(self.methods, self.links, strict=True):
            sent = frames[id(link)] = frames.get(id(link)) or self.frames(point, chunk, link)
            found, answer = self.score(method, point, sent)
            record["scores"].update(found)
            if answer.channel is not None and answer.phase is not None:
                examples[next(iter(found))] = _example(answer.channel)
        if chunk == 0:
            record["example"] = {"truth": _example(sent.channel), "estimates": examples}
        return record

    @at_full_precision
    def score(self, method: Method, point: Point, sent: Transmission) -> tuple[dict[str, Record], Answer]:
        """The tallies of one method's curves on these frames, and the answer behind them."""
        answer = self._answer(method, point, sent)
        if not self.link.has_streams:
            return {method.name: scores(answer, sent)}, answer
        curves = method.curves(self.link)
        return {name: stream_scores(answer, sent, streams) for name, streams in curves.items()}, answer

    def _symbol_snr_db(self, point: Point, link: Link) -> float:
        return link.frames[0].symbol_snr_db(
            point.snr_db, self.experiment.snr_axis, self.experiment.carries_data
        )

    def _answer(self, method: Method, point: Point, sent: Transmission) -> Answer:
        built, truth = self.built[method.name, point.phase_noise_variance], sent.channel
        if method.class_path == BOUND:
            assert isinstance(truth, PathChannel)
            known: dict[str, Any] = {
                "max_doppler": self.link.channel.max_doppler,
                "num_antennas": self.link.num_antennas,
            }
            variances = (sent.noise_variance, point.phase_noise_variance)
            return Answer(error=cramer_rao_bound(truth, sent.reference, *variances, **known))
        if method.class_path == ORACLE_LMMSE:
            return Answer(
                built(sent.received, 10 ** (-self._symbol_snr_db(point, self.link_of(method)) / 10))
            )
        if method.class_path == PERFECT_CSI:
            return Answer(detection=built(sent.received, method.told_of(truth), sent.noise_variance))
        # Copies, so that an estimator which works in place cannot spoil the frames of the next.
        received, detection = sent.received.clone(), None
        if self.experiment.metric == "ber":
            detection = built(received)
            found = detection.channel
        else:
            found = built(received, sent.reference.clone())
        channel = found if self.link.has_streams else as_channel(found, sent.received, truth.c1, method.name)
        about_phase = self.experiment.metric in ("phase", "track")
        if about_phase and not isinstance(found, Channel):
            raise ValueError(
                f"metric: {self.experiment.metric} needs a phase, and {method.name} gives a matrix"
            )
        has_phase = about_phase or isinstance(channel, ChannelEstimate)
        return Answer(channel, phase=channel.phase if has_phase else None, detection=detection)


def build_method(
    method: Method,
    link: Link,
    variance: float,
    device: torch.device,
    carries_data: bool,
    code: LDPCCode | None = None,
) -> Any:
    """Its estimator, or with ``carries_data`` its receiver or detector. ``code`` is for one that decodes."""
    frame, settings = link.frame, link.estimator_settings()
    if method.class_path == BOUND:
        return None
    if method.class_path == ORACLE_LMMSE:
        return OracleLMMSE(link, variance, **method.init_args)
    if link.oscillator is not None:
        variance += link.oscillator.wiener_variance(link.num_subcarriers)
    if method.class_path == ORACLE_TURBO:
        assert code is not None
        if (entry := method.detector_entry).class_path == OAMP:
            return replace(entry, init_args=entry.init_args | method.init_args).build(link, device, code)
        return TurboDetector(frame, code, link.num_antennas, **method.init_args)
    if method.class_path in RECEIVERS:
        settings = link.receiver_settings() | ({} if code is None else {"code": code})
        if method.init_args.get("num_antennas", link.num_antennas) != link.num_antennas:
            raise ValueError(f"{method.name} must take all {link.num_antennas} antennas of the link")
        return method.build({"frame": frame, **settings}, variance, device)
    if not carries_data:
        return method.build(settings, variance, device)
    detector = method.detector_entry.build(link, device)
    if method.class_path == PERFECT_CSI:
        return detector
    return SequentialReceiver(
        link.only_frame, method.build(settings, variance, device), detector, method.feedback_rounds
    )


def _example(channel: Channel) -> Record:
    """Of the first stream and antenna."""
    while channel.phase.ndim > 2:
        channel = first_antenna(channel)
    example = {"phase": channel.phase[0].nan_to_num().tolist()}
    if isinstance(channel, PathChannel):
        parts = {"delays": channel.delays, "dopplers": channel.dopplers, "magnitudes": channel.gains.abs()}
        example.update({name: part[0, :_EXAMPLE_PATHS].nan_to_num().tolist() for name, part in parts.items()})
    return example
