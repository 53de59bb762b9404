"""Joint channel and phase-noise estimation for AFDM links."""

from unfolded_jpnce._core.graphs import CUDAGraphed
from unfolded_jpnce._core.precision import full_precision
from unfolded_jpnce.bounds.cramer_rao import cramer_rao_bound
from unfolded_jpnce.bounds.oracle import OracleLMMSE
from unfolded_jpnce.coding.ldpc import Decoding, LDPCCode
from unfolded_jpnce.estimators.base import Estimator
from unfolded_jpnce.estimators.baselines.newton_omp import NewtonOMP
from unfolded_jpnce.estimators.baselines.sbl import GridFissionSBL, OffGridSBL, OnGridSBL
from unfolded_jpnce.estimators.baselines.threshold import ThresholdEstimator
from unfolded_jpnce.estimators.classical import JPNCESBL
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status
from unfolded_jpnce.estimators.fast import FastJPNCE
from unfolded_jpnce.estimators.stack import LayerStack
from unfolded_jpnce.estimators.training_range import OutsideTrainingWarning
from unfolded_jpnce.estimators.unfolded import UnfoldedJPNCE
from unfolded_jpnce.layers.evidence.joint import JointUpdate
from unfolded_jpnce.layers.evidence.phase import MarginalPhaseUpdate
from unfolded_jpnce.layers.evidence.prior import SparsePriorUpdate, SpreadPriorUpdate
from unfolded_jpnce.layers.paper.grid import GridUpdate
from unfolded_jpnce.layers.paper.hyperparameters import HyperparameterUpdate
from unfolded_jpnce.layers.paper.iteration import Iteration
from unfolded_jpnce.layers.paper.phase import PhaseUpdate
from unfolded_jpnce.layers.paper.phase_noise import PhaseNoiseUpdate
from unfolded_jpnce.layers.paper.posterior import PosteriorUpdate
from unfolded_jpnce.layers.state import SBLState
from unfolded_jpnce.link.ambiguity import Ambiguity, AmbiguousReferenceWarning, reference_ambiguity
from unfolded_jpnce.link.channel import Channel, PathChannel, TapChannel, nmse_db, squared_error
from unfolded_jpnce.link.delay_profile import DelayProfileChannel
from unfolded_jpnce.link.design import design_frame
from unfolded_jpnce.link.fading import ChannelModel, JakesChannel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.oscillator import (
    Oscillator,
    PoleZeroOscillator,
    StandardOscillator,
    TabulatedOscillator,
    wiener_phase,
)
from unfolded_jpnce.link.pilots import choose_pilots, guarded_frame
from unfolded_jpnce.link.pulse import Pulse
from unfolded_jpnce.link.qam import map_bits
from unfolded_jpnce.link.simulation import Link, Transmission
from unfolded_jpnce.link.sionna import SionnaChannel
from unfolded_jpnce.link.sionna_mix import SionnaMix
from unfolded_jpnce.link.stream_frames import design_streams
from unfolded_jpnce.link.transform import add_prefix, daft, idaft, remove_prefix
from unfolded_jpnce.link.units import Units
from unfolded_jpnce.link.waveforms import AFDM, OCDM, OFDM, OTFS, Waveform
from unfolded_jpnce.packets.receiver import PacketReceiver
from unfolded_jpnce.packets.transmitter import PacketTransmitter
from unfolded_jpnce.radio.preset import radio_frame
from unfolded_jpnce.radio.receiver import Burst, RadioReceiver
from unfolded_jpnce.radio.summary import Drop, RecordingSummary
from unfolded_jpnce.radio.transmitter import transmit_waveform
from unfolded_jpnce.receiver.detectors.ep import EPDetector, MMSEDetector
from unfolded_jpnce.receiver.detectors.message_passing import MessagePassingDetector
from unfolded_jpnce.receiver.detectors.mrc import MRCDetector
from unfolded_jpnce.receiver.detectors.oamp import OAMPDetector
from unfolded_jpnce.receiver.detectors.sequential import SequentialReceiver
from unfolded_jpnce.receiver.joint_receiver import JointReceiver
from unfolded_jpnce.receiver.propagation.learned_schedule import LearnedSchedule
from unfolded_jpnce.receiver.result import Detection, ReceiverResult
from unfolded_jpnce.receiver.unfolded.receiver import UnfoldedReceiver
from unfolded_jpnce.sensing.bound import delay_doppler_bound
from unfolded_jpnce.sensing.matched_filter import MatchedFilterRadar
from unfolded_jpnce.sensing.radar import Radar
from unfolded_jpnce.sensing.scene import Echoes, Scene
from unfolded_jpnce.sensing.targets import Targets
from unfolded_jpnce.version import __version__

__all__ = [
    "AFDM",
    "Ambiguity",
    "AmbiguousReferenceWarning",
    "Burst",
    "CUDAGraphed",
    "Channel",
    "ChannelEstimate",
    "ChannelModel",
    "Decoding",
    "DelayProfileChannel",
    "Detection",
    "Drop",
    "EPDetector",
    "Echoes",
    "Estimator",
    "FastJPNCE",
    "Frame",
    "GridFissionSBL",
    "GridUpdate",
    "HyperparameterUpdate",
    "Iteration",
    "JPNCESBL",
    "JakesChannel",
    "JointReceiver",
    "JointUpdate",
    "LDPCCode",
    "LayerStack",
    "LearnedSchedule",
    "Link",
    "MMSEDetector",
    "MRCDetector",
    "MarginalPhaseUpdate",
    "MatchedFilterRadar",
    "MessagePassingDetector",
    "NewtonOMP",
    "OAMPDetector",
    "OCDM",
    "OFDM",
    "OTFS",
    "OffGridSBL",
    "OnGridSBL",
    "OracleLMMSE",
    "Oscillator",
    "OutsideTrainingWarning",
    "PacketReceiver",
    "PacketTransmitter",
    "PathChannel",
    "PhaseNoiseUpdate",
    "PhaseUpdate",
    "PoleZeroOscillator",
    "PosteriorUpdate",
    "Pulse",
    "Radar",
    "RadioReceiver",
    "ReceiverResult",
    "RecordingSummary",
    "SBLState",
    "Scene",
    "SequentialReceiver",
    "SionnaChannel",
    "SionnaMix",
    "SparsePriorUpdate",
    "SpreadPriorUpdate",
    "StandardOscillator",
    "Status",
    "TabulatedOscillator",
    "TapChannel",
    "Targets",
    "ThresholdEstimator",
    "Transmission",
    "UnfoldedJPNCE",
    "UnfoldedReceiver",
    "Units",
    "Waveform",
    "__version__",
    "add_prefix",
    "choose_pilots",
    "cramer_rao_bound",
    "daft",
    "delay_doppler_bound",
    "design_frame",
    "design_streams",
    "full_precision",
    "guarded_frame",
    "idaft",
    "map_bits",
    "nmse_db",
    "radio_frame",
    "reference_ambiguity",
    "remove_prefix",
    "squared_error",
    "transmit_waveform",
    "wiener_phase",
]
