"""One chunk of frames at one point, run through every method."""

import struct
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.bounds.cramer_rao import cramer_rao_bound
from unfolded_jpnce.bounds.oracle import OracleLMMSE
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status
from unfolded_jpnce.evaluation.experiment import Experiment, Point
from unfolded_jpnce.evaluation.methods import BOUND, ORACLE_LMMSE, PERFECT_CSI, Method
from unfolded_jpnce.evaluation.tally import Tally
from unfolded_jpnce.link.channel import Channel, PathChannel, squared_error
from unfolded_jpnce.link.simulation import Link, Transmission
from unfolded_jpnce.receiver.beliefs import Detection
from unfolded_jpnce.receiver.chain import SequentialReceiver
from unfolded_jpnce.receiver.detectors import EPDetector, MMSEDetector

Record = dict[str, Any]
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
            point.snr_db,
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
            record["scores"][method.name], channel = self.score(method, point, sent)
            if isinstance(channel, ChannelEstimate):
                examples[method.name] = _example(channel)
        if chunk == 0:
            record["example"] = {"truth": _example(sent.channel), "estimates": examples}
        return record

    @at_full_precision
    def score(self, method: Method, point: Point, sent: Transmission) -> tuple[Record, object]:
        """One method's tallies on these frames, and its estimate of the channel."""
        channel, detection = self._run_method(method, point, sent)
        return _scores(channel, detection, sent), channel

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

    def _run_method(self, method: Method, point: Point, sent: Transmission) -> tuple[Any, Detection | None]:
        """The channel estimate (for the bound, the squared errors themselves) and the detected data."""
        built, truth = self.built[method.name, point.phase_noise_variance], sent.channel
        if method.class_path == BOUND:
            assert isinstance(truth, PathChannel)
            max_doppler = self.links["afdm"].channel.max_doppler
            variances = (sent.noise_variance, point.phase_noise_variance)
            return cramer_rao_bound(truth, sent.reference, *variances, max_doppler=max_doppler), None
        if method.class_path == ORACLE_LMMSE:
            return built(sent.received, 10 ** (-point.snr_db / 10)), None
        if method.class_path == PERFECT_CSI:
            known = replace(truth, phase=0 * truth.phase) if method.phase_noise == "ignored" else truth
            return None, built(sent.received, known, sent.noise_variance)
        if self.experiment.metric == "ber":
            result = built(sent.received)
            return result.channel, result
        return built(sent.received, sent.reference), None


def detrended(phase: Tensor) -> Tensor:
    """Without its offset and slope, which trade against the gains and the Dopplers."""
    time = torch.linspace(-1, 1, phase.shape[-1], dtype=phase.dtype, device=phase.device)
    return phase - phase.mean(-1, keepdim=True) - time * (phase @ time).unsqueeze(-1) / (time @ time)


def _scores(channel: Any, detection: Detection | None, sent: Transmission) -> Record:
    truth, tallies = sent.channel, {}
    failed = torch.zeros_like(sent.noise_variance, dtype=torch.bool)
    if channel is not None:
        if isinstance(channel, Tensor):
            error = channel
        elif isinstance(channel, Channel):
            error = squared_error(channel, truth)
        else:
            error = energy(channel.matrix() - truth.matrix()).sum(-1)
        failed = ~error.isfinite()
        # A failed frame is never left out: it counts as an estimate of zero.
        tallies["nmse"] = Tally.of(torch.where(failed, truth.energy(), error), truth.energy())
    if isinstance(channel, ChannelEstimate):
        failed = failed | (channel.status >= Status.NO_SIGNAL)
        slip = channel.phase.nan_to_num(0, 0, 0) - truth.phase
        tallies["phase_raw"] = Tally.of(slip.square().mean(-1), 1.0)
        tallies["phase"] = Tally.of(detrended(slip).square().mean(-1), 1.0)
    if detection is not None:
        tallies["ber"] = Tally.of((detection.bits != sent.bits).sum(-1), sent.bits.shape[-1])
    return {"failed": int(failed.sum()), "tallies": {name: list(tally) for name, tally in tallies.items()}}


def _example(channel: Channel) -> Record:
    example = {"phase": channel.phase[0].nan_to_num().tolist()}
    if isinstance(channel, PathChannel):
        parts = {"delays": channel.delays, "dopplers": channel.dopplers, "magnitudes": channel.gains.abs()}
        example.update({name: part[0, :_EXAMPLE_PATHS].nan_to_num().tolist() for name, part in parts.items()})
    return example
