"""The receiver that estimates the channel, the phase noise and the data together."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.batching import (
    choose,
    chunk_length,
    in_chunks,
    iterate,
    with_batch_shape,
    without_gradients,
)
from unfolded_jpnce._core.checks import check_integer, check_signal
from unfolded_jpnce._core.numerics import energy, power
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.scaling import Scale, UnitFrames
from unfolded_jpnce._core.wiener import PHASE_NOISE_RANGE
from unfolded_jpnce.estimators.estimate import Status, restore
from unfolded_jpnce.estimators.fast import FastJPNCE
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.transform import lagged_copies
from unfolded_jpnce.paths import candidates
from unfolded_jpnce.paths.fit import fit_gains
from unfolded_jpnce.paths.model import PathModel, Paths
from unfolded_jpnce.paths.search import ScoredPaths
from unfolded_jpnce.receiver.beliefs import Gaussian, decide
from unfolded_jpnce.receiver.detectors import blank_unless, check_data_frame
from unfolded_jpnce.receiver.joint_step import JointState, Layout, joint_step
from unfolded_jpnce.receiver.result import ReceiverResult

# While the data are unknown a spare path costs little and a missed one much, so the bar is lower.
_THRESHOLD_RELIEF = 2.5
# New paths are sought in these rounds: once most symbols have settled, and again when more have.
_SEARCH_ROUNDS = (3, 6)
# The share of what the pilots leave over that is first taken for noise; the rest is data.
_FIRST_NOISE_SHARE = 0.3
# An unknown σ² hides behind the data at first. It is held at this multiple of the noise or more.
_LEAST_PHASE_NOISE = 10.0
# Decisions are sure before the channel has converged, and until it has the equalised symbols scatter.
_FEWEST_ROUNDS = 4
# Symbols have settled when their variances add up to this: a 1% chance that one 4-QAM bit is wrong.
_SETTLED_VARIANCE = 0.02
# Undecided symbols can fit anything, so each unit of their variance counts against a pass [nats].
_VARIANCE_COST = 2.0
# A frame that takes this many rounds, though its noise is below this share of its data, has
# probably locked onto wrong symbols, and is retried.
_RETRY_ROUNDS, _RETRY_NOISE = 6, 0.08
# One cell to each side is where a weak path looks most like phase noise on the strongest.
_SIDE_PATH_OFFSETS = (-1.0, 1.0)
# A path that the search finds within this many cells of a known one is that path, refined.
_SAME_PATH = 0.3
# Twice the estimators' chunk: few frames fit in it, and each operation's overhead needs sharing.
_CPU_CHUNK_BYTES = 128 * 2**20


@dataclass(frozen=True)
class _Outcome:
    found: ScoredPaths
    cavity: Gaussian
    symbols: Tensor


@dataclass(frozen=True)
class _Pass:
    received: Tensor
    from_pilots: Paths
    best: _Outcome | None


class JointReceiver(nn.Module):
    """Decodes data frames from ``received`` alone.

    The pilots give the first paths. Expectation propagation then refines symbols, paths and phase
    in one Gaussian model. The paths are searched for again with the data known, and a frame in
    which that finds a new one, or whose symbols are slow to settle, is decoded afresh.

    Args:
        frame: The layout of the frames.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        phase_noise_variance: σ² [rad²]; 0 is an ideal oscillator, and ``None`` estimates it.
        rounds: The most rounds of expectation propagation in a pass; by default 12, or 30 above 4-QAM.
        max_passes: The most times that a frame is decoded.
        options: Those of :class:`FastJPNCE`, such as ``pulse``, ``lags`` and ``tolerance``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
        >>> result = uj.JointReceiver(uj.Frame(), 12, 3, 1e-3)(sent.received)
        >>> torch.equal(result.bits, sent.bits)
        True
    """

    def __init__(
        self,
        frame: Frame,
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float | None = None,
        *,
        rounds: int | None = None,
        max_passes: int = 3,
        **options: Any,
    ) -> None:
        super().__init__()
        self._frame_bytes = check_data_frame(frame, options.get("memory_limit"))
        self.frame = frame
        self.estimator = FastJPNCE(
            frame.num_subcarriers, max_delay, max_doppler, phase_noise_variance, c1=frame.c1, **options
        )
        frame.check_prefix(max_delay)
        if rounds is None:
            rounds = 12 if frame.qam_order == 4 else 30
        self.rounds = check_integer("rounds", rounds, 1)
        self.max_passes = check_integer("max_passes", max_passes, 1)
        self.estimator.warn_if_ambiguous(frame.pilot_signal())

    @at_full_precision
    def forward(self, received: Tensor) -> ReceiverResult:
        """Decode ``received (..., N)``, prefix removed."""
        length = self.frame.num_subcarriers
        frames = check_signal("received", received, length).reshape(-1, length)
        if len(frames) == 0:
            frames = frames.new_zeros(1, length)
        chunk_size = self.estimator.chunk_size or chunk_length(
            frames, self._frame_bytes, _CPU_CHUNK_BYTES, self.estimator.memory_limit
        )
        with without_gradients(frames):
            result = in_chunks(
                lambda rows: self._decode(UnitFrames.of(frames[rows])), len(frames), chunk_size
            )
        return with_batch_shape(result, received.shape[:-1])

    def _decode(self, frames: UnitFrames) -> ReceiverResult:
        estimator, frame, received = self.estimator, self.frame, frames.values
        pilots = UnitFrames.of(frame.pilot_signal(received.dtype, received.device).unsqueeze(0))
        carriers = frame.carriers(frame.data_indices, received.dtype, received.device) / pilots.norm
        copies = lagged_copies(carriers, estimator.pulse.lags, estimator.c1)
        layout = Layout(pilots.values[0], carriers, copies, frame.qam_order, estimator.c1)
        template = estimator.model(pilots.values)
        lenient = replace(estimator.search, threshold=estimator.search.threshold - _THRESHOLD_RELIEF)
        first = lenient.run(template, received, estimator.no_paths(received))[0].paths
        best, passes, done = iterate(
            _Pass(received, first, None),
            lambda state, index: self._one_pass(layout, template, state, index),
            lambda state: state.best,
            self.max_passes,
            estimator.search.tolerance > 0,
            check_interval=1,
        )
        assert best is not None
        channel = estimator.read_out(
            layout.model(template, best.symbols), received, best.found.paths, passes, done
        )
        channel = restore(
            estimator.diagnose(channel, received, layout.signal(best.symbols)), Scale.of(frames, pilots)
        )
        usable = (channel.status < int(Status.NO_SIGNAL)) & (channel.num_paths > 0)
        return ReceiverResult(
            **vars(blank_unless(usable, decide(best.cavity, frame.qam_order))), channel=channel
        )

    def _one_pass(
        self, layout: Layout, template: PathModel, state: _Pass, index: int
    ) -> tuple[_Pass, Tensor]:
        received, start = state.received, state.from_pilots
        if index == 1:
            start = _with_side_paths(template, received, start)
        start = replace(start, noise_variance=start.noise_variance * _FIRST_NOISE_SHARE)
        if index > 1 and state.best is not None:
            start = replace(state.best.found.paths, noise_variance=2 * state.best.found.paths.noise_variance)
        joint, rounds = self._propagate(layout, template, received, start)
        symbols, paths = joint.belief.mean, joint.paths.resized(self.estimator.max_paths).packed()
        found, _, _ = self.estimator.search.run(layout.model(template, symbols), received, paths, warm=True)
        cost = found.cost + _VARIANCE_COST * joint.belief.variance.sum(-1)
        outcome = _Outcome(replace(found, cost=cost), joint.cavity, symbols)
        known = (candidates.distances(found.paths, paths) < _SAME_PATH).any(-1)
        done = (known | ~found.paths.present).all(-1)
        if state.best is None:
            data_power = energy(layout.carriers).sum() / template.length
            clean = found.paths.noise_variance[:, 0] < _RETRY_NOISE * data_power
            return replace(state, best=outcome), done & ~(clean & (rounds >= _RETRY_ROUNDS))
        better = outcome.found.cost < state.best.found.cost
        return replace(state, best=choose(better, outcome, state.best)), done | ~better

    def _propagate(
        self, layout: Layout, template: PathModel, received: Tensor, paths: Paths
    ) -> tuple[JointState, Tensor]:
        """The state when the symbols have settled, and the rounds that took."""
        search = self.estimator.search
        paths = paths.resized(min(self.estimator.max_paths, search.slots_in_use(paths) + len(_SEARCH_ROUNDS)))
        if search.learn_phase_noise and paths.phase_noise_variance is not None:
            variance = paths.phase_noise_variance.maximum(_LEAST_PHASE_NOISE * paths.noise_variance)
            paths = replace(paths, phase_noise_variance=variance.clamp(*PHASE_NOISE_RANGE))

        def step(state: JointState, index: int) -> tuple[JointState, Tensor]:
            if index in _SEARCH_ROUNDS:
                model = layout.model(template, state.belief.mean)
                candidate = candidates.best_candidate(model, state.residual, state.paths)
                worthy = candidate.score > search.threshold - _THRESHOLD_RELIEF
                state = replace(state, paths=candidates.with_candidate(state.paths, candidate, worthy))
            state = joint_step(layout, template, state)
            settled = state.belief.variance.sum(-1) < _SETTLED_VARIANCE
            return state, settled & (index + 1 >= _FEWEST_ROUNDS)

        unknown = Gaussian.unknown(len(received), len(layout.carriers), received)
        state = JointState(received, paths, unknown, unknown, unknown, received)
        return iterate(state, step, lambda state: state, self.rounds, search.tolerance > 0)[:2]


def _with_side_paths(template: PathModel, received: Tensor, paths: Paths) -> Paths:
    """Add a path on each side of the strongest.

    A weak path there passes for phase noise and a few symbols, and locks those in wrong.
    """
    strongest = power(paths.gains).argmax(-1, keepdim=True)
    delay, doppler = paths.delays.gather(1, strongest), paths.dopplers.gather(1, strongest)
    for offset in _SIDE_PATH_OFFSETS if template.has_doppler else ():
        side_path = candidates.Candidate(delay, doppler + offset, torch.zeros_like(delay[:, 0]))
        paths = candidates.with_candidate(paths, side_path, paths.present.any(-1))
    return fit_gains(template, received, paths).paths
