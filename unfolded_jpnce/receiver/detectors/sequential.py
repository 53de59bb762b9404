"""The paper's receiver: estimate from the pilots, then detect."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.antennas import check_antenna_count, with_antenna_axis
from unfolded_jpnce._core.checks import warn_if_detached
from unfolded_jpnce._core.limits import check_iterations
from unfolded_jpnce._core.numerics import phasor
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.scaling import Scale, UnitFrames
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce.channel_models.specular.fit import fit_derotated
from unfolded_jpnce.channel_models.specular.model import PathModel, Paths
from unfolded_jpnce.estimators.estimate import ChannelEstimate, TapEstimate
from unfolded_jpnce.estimators.path_count import most_paths
from unfolded_jpnce.link.channel import Channel, as_channel
from unfolded_jpnce.link.frame import Frame, frame_facts
from unfolded_jpnce.link.qam import BPSK
from unfolded_jpnce.link.transform import lagged_copies
from unfolded_jpnce.receiver.detectors.ep import MMSEDetector
from unfolded_jpnce.receiver.detectors.message_passing import MessagePassingDetector
from unfolded_jpnce.receiver.detectors.mrc import MRCDetector
from unfolded_jpnce.receiver.detectors.oamp import OAMPDetector
from unfolded_jpnce.receiver.repetitive import is_repetitive, unreliable_where
from unfolded_jpnce.receiver.result import Detection, ReceiverResult, softened

# The first estimate takes the data for noise, so only about this share of its noise variance is noise.
_NOISE_SHARE = 0.2
# In noise variances: more than the best of a grid's atoms finds in noise alone.
_LEAST_PATH_SNR = 14.0
# Fitted over specular and 3GPP channels so that lost frames are flagged, at the price of some good ones.
_HIDDEN_PER_FITTED, _MOST_HIDDEN = 2.0, 0.8


class SequentialReceiver(Summarised, nn.Module):
    """Any estimator on the pilots, with the data taken for noise, followed by a detector.

    Feedback and expectation propagation give wrong symbols large LLRs where the channel's estimate can
    absorb the errors. The LLRs are therefore scaled down, by what a linear detector expects of the frame.

    Call it on frames ``(..., N)``, for a :class:`ReceiverResult`.

    Args:
        frame: The layout of the frames.
        estimator: Called as ``estimator(received, reference)``. It returns any :class:`Channel`,
            or an object with ``matrix()``. The noise level of a bare channel is what it leaves of the frame.
        detector: Any of the detectors; by default :class:`MMSEDetector`.
        feedback_rounds: How often the decided data join the reference for a new estimate.
        num_antennas: By default the estimator's, or else the detector's. An estimator that knows nothing
            of antennas sees their axis as part of the batch.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame = uj.guarded_frame(128, max_delay=3, max_doppler=1)
        >>> link = uj.Link(frame, uj.JakesChannel(max_delay=3, max_doppler=1))
        >>> sent = link.simulate(4, 30, data=True, generator=torch.Generator().manual_seed(0))
        >>> estimator = uj.FastJPNCE(**link.estimator_settings())
        >>> receiver = uj.SequentialReceiver(frame, estimator, feedback_rounds=2)
        >>> torch.equal(receiver(sent.received).bits, sent.bits)
        True
    """

    def __init__(
        self,
        frame: Frame,
        estimator: Callable[[Tensor, Tensor], object],
        detector: Callable[[Tensor, Channel, Tensor], Detection] | None = None,
        feedback_rounds: int = 0,
        num_antennas: int | None = None,
    ) -> None:
        super().__init__()
        self.frame, self.estimator = frame, estimator
        counts = {getattr(part, "num_antennas", 1) for part in (estimator, detector)}
        self.num_antennas = check_antenna_count(max(counts) if num_antennas is None else num_antennas)
        self.detector = detector or MMSEDetector(frame, self.num_antennas)
        if counts - {1, self.num_antennas} or getattr(self.detector, "num_antennas", 1) != self.num_antennas:
            raise ValueError(f"give the estimator and the detector the same num_antennas={self.num_antennas}")
        self.feedback_rounds = check_iterations("feedback_rounds", feedback_rounds, 0)
        frame.check_prefix(getattr(estimator, "max_delay", 0))

    def _facts(self) -> Facts:
        parts = {name: type(getattr(self, name)).__name__ for name in ("estimator", "detector")}
        return {**frame_facts(self.frame), **parts, "feedback_rounds": self.feedback_rounds}

    @at_full_precision
    def forward(self, received: Tensor) -> ReceiverResult:
        """Decode ``received (..., N)``, prefix removed."""
        with_antenna_axis("received", received, self.frame.num_subcarriers, self.num_antennas)
        warn_if_detached(self, received)
        with torch.no_grad():
            return self._decode(received)

    def _decode(self, received: Tensor) -> ReceiverResult:
        channel = self._estimate(received, self.frame.pilot_signal(received.dtype, received.device))
        is_guarded = getattr(self.estimator, "reads_guards_only", False)
        noise = channel.noise_variance * (1 if is_guarded else _NOISE_SHARE)
        detection = linear = self._linear_detector()(received, channel, noise)
        if type(self.detector) is not MMSEDetector:
            detection = self.detector(received, channel, noise)
        for _ in range(self.feedback_rounds):
            sent = self.frame.modulate(detection.bits, received.dtype)
            channel = self._estimate(received, sent if self.num_antennas == 1 else sent.unsqueeze(-2))
            detection = self.detector(received, channel, channel.noise_variance)
        if detection is not linear:
            least = linear.expected_ber * self._hidden_share(channel)
            detection = replace(detection, llr=softened(detection.llr, least))
        detection = unreliable_where(detection, is_repetitive(detection.symbols))
        return ReceiverResult(**vars(detection), channel=channel)

    def _linear_detector(self) -> MMSEDetector | OAMPDetector:
        """Beside a detector that avoids the cost of N³, one that does too."""
        is_cheap = isinstance(self.detector, MessagePassingDetector | MRCDetector | OAMPDetector)
        if is_cheap and self.frame.qam_order != BPSK:
            return OAMPDetector(self.frame, 0, self.num_antennas)
        return MMSEDetector(self.frame, self.num_antennas)

    def _hidden_share(self, channel: ChannelEstimate | TapEstimate) -> Tensor | float:
        """The share of a linear detector's errors that may stay unseen once decisions feed on themselves."""
        if not isinstance(channel, ChannelEstimate) or channel.expected_error is None:
            return _MOST_HIDDEN
        # The channel's error on the frame over the noise is the share of the samples that its fit took.
        error = channel.expected_error * self.frame.mean_energy / self.frame.num_subcarriers**2
        share = (_HIDDEN_PER_FITTED * error / channel.noise_variance).nan_to_num(0).clamp_max(_MOST_HIDDEN)
        return share if self.num_antennas == 1 else share.amax(-1)

    def _estimate(self, received: Tensor, reference: Tensor) -> ChannelEstimate | TapEstimate:
        source, c1 = type(self.estimator).__name__, self.frame.chirp_rates[0]
        estimate = as_channel(self.estimator(received, reference), received, c1, source)
        if not isinstance(estimate, ChannelEstimate):
            return TapEstimate.of(estimate, received, reference)
        # Only an estimator that keeps or drops each path by its evidence can predict its error.
        has_chosen_its_paths = estimate.expected_error is not None
        if has_chosen_its_paths or received.numel() == 0:
            return estimate
        return _on_clear_paths(estimate, received, reference)


def _on_clear_paths(estimate: ChannelEstimate, received: Tensor, reference: Tensor) -> ChannelEstimate:
    """Refit the gains without the weak atoms: they fit the data as echoes, and would cancel them."""
    length, pulse = received.shape[-1], estimate.resolved_pulse()
    reference = reference if reference.numel() == length else reference.expand_as(received)
    frames, known = (UnitFrames.of(signal.reshape(-1, length)) for signal in (received, reference))
    paths = _as_unit_paths(estimate.pruned(reference, _LEAST_PATH_SNR), frames.norm)
    model = PathModel(lagged_copies(known.values, pulse.lags, estimate.c1), pulse, pulse.lags[1], 0)
    fit = fit_derotated(model, (frames.values * phasor(-paths.phase)).unsqueeze(1), paths)
    gains = fit.paths.resized(estimate.gains.shape[-1]).gains[:, 0]
    gains = gains * Scale.of(frames, known).gain.unsqueeze(-1)
    return replace(estimate, gains=gains.view(estimate.gains.shape)).strongest_first()


def _as_unit_paths(estimate: ChannelEstimate, norm: Tensor) -> Paths:
    """The places of the strongest atoms, and the noise level of frames divided by ``norm (B,)``."""
    length = estimate.phase.shape[-1]
    gains, delays, dopplers = (
        part.reshape(len(norm), -1)[:, : most_paths(length)]
        for part in (estimate.gains, estimate.delays, estimate.dopplers)
    )
    noise = (estimate.noise_variance.reshape(-1) / norm / norm).unsqueeze(-1)
    return Paths(
        gains.unsqueeze(1), delays, dopplers, gains != 0, estimate.phase.reshape(-1, length), noise, None
    )
