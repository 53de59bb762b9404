"""Every estimator and receiver, each with a link that reaches its own code."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch

import unfolded_jpnce as uj
from tests.receiver.unfolded.links import code_of, coded_frames, link_of, unfolded_for, uplink_of
from tests.support import frames

SPREAD = uj.JakesChannel(12, 3, 1, "sinc", (-4, 6))
NARROW = uj.JakesChannel(3, 3, 1)


@dataclass
class Estimation:
    """``build`` takes the link's settings. On any device its NMSE must be under ``nmse_db``."""

    build: Callable
    nmse_db: float
    link: uj.Link = field(default_factory=uj.Link)
    count: int = 12

    @cached_property
    def sent(self):
        return frames(self.count, link=self.link, dtype=torch.complex128)

    def estimator(self, device, **options):
        return self.build(**self.link.estimator_settings(), **options).to(device)

    def run(self, device, dtype):
        sent = self.sent.to(device, dtype)
        return self.estimator(device)(sent.received, sent.reference)


@dataclass
class Reception:
    """``decode`` takes the link and the transmission."""

    decode: Callable
    link: uj.Link = field(default_factory=uj.Link)
    snr_db: float = 22
    code: uj.LDPCCode | None = None

    @cached_property
    def sent(self):
        if self.code is not None:
            return coded_frames(self.link, self.code, 6, self.snr_db, dtype=torch.complex128)[0]
        return frames(6, self.snr_db, 1e-4, link=self.link, data=True, dtype=torch.complex128)

    def run(self, device, dtype):
        return self.decode(self.link, self.sent.to(device, dtype))


def long_link(length, channel=NARROW, num_antennas=1, **options):
    return uj.Link(uj.design_frame(length, 3, 1, **options), channel, num_antennas=num_antennas)


def told(kind, **options):
    return partial(kind, phase_noise_variance=1e-3, **options)


def unfolded(weights, variance=None):
    return partial(uj.UnfoldedJPNCE.pretrained, variance, weights=weights)


def joint_receiver(link, device, **options):
    return uj.JointReceiver(link.frame, **link.receiver_settings(), **options).to(device)


def joint(**options):
    return lambda link, sent: joint_receiver(link, sent.received.device, **options)(sent.received)


def unfolded_reception(link, rate=0.5, snr_db=16, **options):
    code = rate and code_of(link.frame, rate)

    def decode(link, sent):
        return unfolded_for(link, code=code, **options).to(sent.received.device)(sent.received)

    return Reception(decode, link, snr_db, code)


def tracked(link, sent):
    return joint_receiver(link, sent.received.device, max_passes=1).track(sent.received)


def sequential(link, sent):
    estimator = uj.FastJPNCE(**link.estimator_settings())
    return uj.SequentialReceiver(link.frame, estimator, feedback_rounds=2)(sent.received)


def detected(kind):
    return lambda link, sent: kind(link.frame)(sent.received, sent.channel, sent.noise_variance)


LONG_SOUNDING = uj.Link(uj.choose_pilots(256, 3, 1, trials=5), NARROW)
ESTIMATIONS = {
    "classical": Estimation(told(uj.JPNCESBL), -22),
    "classical, unknown variance": Estimation(
        partial(uj.JPNCESBL, phase_noise_variance=None, phase_rank=None, max_iterations=30), -20
    ),
    "classical, long": Estimation(told(uj.JPNCESBL, max_iterations=30), -20, LONG_SOUNDING),
    "unfolded": Estimation(unfolded("default"), -34),
    "unfolded, long": Estimation(unfolded("default"), -28, LONG_SOUNDING),
    "unfolded, paper": Estimation(unfolded("paper", 1e-3), -30),
    "unfolded, tdl": Estimation(unfolded("tdl"), -26, uj.Link(channel=SPREAD)),
    "fast": Estimation(uj.FastJPNCE, -35),
    "fast, spread": Estimation(uj.FastJPNCE, -26, uj.Link(channel=SPREAD), 4),
    "fast, antennas": Estimation(uj.FastJPNCE, -35, uj.Link(num_antennas=3)),
    "threshold": Estimation(uj.ThresholdEstimator, -12, uj.Link(uj.guarded_frame(128, 3, 1), NARROW)),
    "newton_omp": Estimation(told(uj.NewtonOMP), -20),
    "on_grid": Estimation(told(uj.OnGridSBL, max_iterations=15), -8),
    "off_grid": Estimation(told(uj.OffGridSBL, max_iterations=15), -14, count=4),
    "fission": Estimation(told(uj.GridFissionSBL, max_iterations=48), -14, count=4),
}
RECEPTIONS = {
    "joint": Reception(joint()),
    "joint, retried": Reception(joint(), snr_db=13),
    "joint, learned": Reception(joint(schedule="learned"), uj.Link(uj.Frame(qam_order=16)), 30),
    "joint, spread": Reception(joint(max_passes=1), uj.Link(channel=SPREAD), 25),
    "joint, long": Reception(joint(max_passes=1), long_link(160, SPREAD)),
    "joint, antennas": Reception(joint(max_passes=1), long_link(150, num_antennas=2, waveform="otfs")),
    "unfolded receiver": unfolded_reception(link_of(), snr_db=9),
    "unfolded receiver, no code": unfolded_reception(link_of(qam_order=16), None, 25),
    "unfolded receiver, ofdm": unfolded_reception(link_of(waveform="ofdm", num_antennas=2)),
    "unfolded receiver, any chirp": unfolded_reception(
        link_of(201, c1=0.0131), early_stop=False, num_layers=5
    ),
    "unfolded receiver, streams": unfolded_reception(uplink_of(3, 4, 128)),
    "tracking": Reception(tracked, long_link(144, SPREAD)),
    "sequential": Reception(sequential, uj.Link(uj.guarded_frame(128, 3, 1), NARROW), 30),
    "ep": Reception(detected(uj.EPDetector)),
    "ep, streams": Reception(detected(uj.EPDetector), uplink_of(2, 1, 128, NARROW), 35),
    "mmse": Reception(detected(uj.MMSEDetector)),
    "message passing": Reception(detected(uj.MessagePassingDetector)),
    "mrc": Reception(detected(uj.MRCDetector)),
    "oamp": Reception(detected(uj.OAMPDetector)),
    "oamp, ofdm": Reception(detected(uj.OAMPDetector), long_link(128, waveform="ofdm")),
}
