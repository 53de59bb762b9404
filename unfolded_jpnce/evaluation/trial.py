"""One chunk of frames at one point, run through every method."""

import struct
from dataclasses import replace
from typing import Any

import torch

from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.bounds.cramer_rao import cramer_rao_bound
from unfolded_jpnce.bounds.oracle import OracleLMMSE
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.evaluation.experiment import Experiment, Point
from unfolded_jpnce.evaluation.methods import BOUND, ORACLE_LMMSE, PERFECT_CSI, Method
from unfolded_jpnce.evaluation.scoring import Answer, Record, scores
from unfolded_jpnce.link.channel import Channel, PathChannel, as_channel
from unfolded_jpnce.link.simulation import Link, Transmission
from unfolded_jpnce.receiver.chain import SequentialReceiver
from unfolded_jpnce.receiver.detectors import EPDetector, MMSEDetector

# Enough for any frame's real paths; a grid's other atoms would only crowd the picture.
_EXAMPLE_PATHS = 24


class Trials:
    """Builds every method at once, so that a wrong setting is named before any work starts."""

    def __init__(self, experiment: Experiment, link: Link, device: torch.device) -> None:
        self.experiment, self.device = experiment, device
        self.methods = experiment.methods(link)
        self.links = {"afdm": link, "ofdm": replace(link, frame=link.frame.as_ofdm())}
        self.built = {
            (method.name, variance): self._build(method, variance)
            for method in self.methods
            for variance in {point.phase_noise_variance for point in experiment.points}
        }

    def frames(self, point: Point, chunk: int, waveform: str = "afdm") -> Transmission:
        """The chunk's frames. They depend on the seed, the point and the chunk's index alone."""
        experiment = self.experiment
        keys = struct.unpack("<4I", struct.pack("<2d", *point))
        sent = self.links[waveform].simulate(
            min(experiment.chunk_frames, experiment.frames - chunk * experiment.chunk_frames),
            self._symbol_snr_db(point, waveform),
            point.phase_noise_variance,
            generator=seeded_generator(Purpose.EVALUATION, experiment.seed, chunk, *keys),
            data=experiment.metric == "ber",
            dtype=torch.complex128,
        )
        return sent.to(torch.complex64 if experiment.precision == 32 else torch.complex128, self.device)

    @torch.no_grad()
    def run(self, point: Point, chunk: int) -> Record:
        """Each method's tallies and failed frames; for the first chunk, an example frame too."""
        frames = {form: self.frames(point, chunk, form) for form in {m.waveform for m in self.methods}}
        record: Record = {"scores": {}}
        examples = {}
        for method in self.methods:
            sent = frames[method.waveform]
            record["scores"][method.name], answer = self.score(method, point, sent)
            if answer.channel is not None and answer.phase is not None:
                examples[method.name] = _example(answer.channel)
        if chunk == 0:
            record["example"] = {"truth": _example(sent.channel), "estimates": examples}
        return record

    @at_full_precision
    def score(self, method: Method, point: Point, sent: Transmission) -> tuple[Record, Answer]:
        """One method's tallies on these frames, and the answer behind them."""
        answer = self._answer(method, point, sent)
        return scores(answer, sent), answer

    def _symbol_snr_db(self, point: Point, waveform: str) -> float:
        axis, data = self.experiment.snr_axis, self.experiment.metric == "ber"
        return self.links[waveform].frame.symbol_snr_db(point.snr_db, axis, data)

    def _build(self, method: Method, variance: float) -> Any:
        link = self.links[method.waveform]
        frame, settings = link.frame, link.estimator_settings()
        if method.class_path == BOUND:
            return None
        if method.class_path == ORACLE_LMMSE:
            return OracleLMMSE(link, variance, **method.init_args)
        if link.oscillator is not None:
            variance += link.oscillator.wiener_variance(frame.num_subcarriers)
        if method.class_path == "joint":
            del settings["num_subcarriers"], settings["c1"]
            return method.build({"frame": frame, **settings}, variance, self.device)
        if self.experiment.metric != "ber":
            return method.build(settings, variance, self.device)
        detector = EPDetector(frame) if method.detector == "ep" else MMSEDetector(frame)
        if method.class_path == PERFECT_CSI:
            return detector
        estimator = method.build(settings, variance, self.device)
        return SequentialReceiver(frame, estimator, detector, method.feedback_rounds)

    def _answer(self, method: Method, point: Point, sent: Transmission) -> Answer:
        built, truth = self.built[method.name, point.phase_noise_variance], sent.channel
        if method.class_path == BOUND:
            assert isinstance(truth, PathChannel)
            max_doppler = self.links["afdm"].channel.max_doppler
            variances = (sent.noise_variance, point.phase_noise_variance)
            return Answer(error=cramer_rao_bound(truth, sent.reference, *variances, max_doppler=max_doppler))
        if method.class_path == ORACLE_LMMSE:
            return Answer(built(sent.received, 10 ** (-self._symbol_snr_db(point, method.waveform) / 10)))
        if method.class_path == PERFECT_CSI:
            known = replace(truth, phase=0 * truth.phase) if method.phase_noise == "ignored" else truth
            return Answer(detection=built(sent.received, known, sent.noise_variance))
        # Copies, so that an estimator which works in place cannot spoil the frames of the next.
        received, detection = sent.received.clone(), None
        if self.experiment.metric == "ber":
            detection = built(received)
            found = detection.channel
        else:
            found = built(received, sent.reference.clone())
        channel = as_channel(found, sent.received, truth.c1, method.name)
        about_phase = self.experiment.metric in ("phase", "track")
        if about_phase and not isinstance(found, Channel):
            raise ValueError(
                f"metric: {self.experiment.metric} needs a phase, and {method.name} gives a matrix"
            )
        has_phase = about_phase or isinstance(channel, ChannelEstimate)
        return Answer(channel, phase=channel.phase if has_phase else None, detection=detection)


def _example(channel: Channel) -> Record:
    example = {"phase": channel.phase[0].nan_to_num().tolist()}
    if isinstance(channel, PathChannel):
        parts = {"delays": channel.delays, "dopplers": channel.dopplers, "magnitudes": channel.gains.abs()}
        example.update({name: part[0, :_EXAMPLE_PATHS].nan_to_num().tolist() for name, part in parts.items()})
    return example
