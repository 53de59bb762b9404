"""The receiver that estimates the channel, the phase noise and the data together."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.antennas import first_antenna, with_antenna_axis
from unfolded_jpnce._core.batching import (
    chunk_length,
    in_shared_chunks,
    map_tensors,
    on_rows,
    select,
    with_batch_shape,
    without_gradients,
)
from unfolded_jpnce._core.checks import check_integer, check_memory, warn_if_detached
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.scaling import UnitFrames
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce._core.threads import chunk_threads, without_torch_threads
from unfolded_jpnce._jit.dispatch import is_compiled
from unfolded_jpnce.channel_models.diffuse.modes import DiffuseModes
from unfolded_jpnce.channel_models.diffuse.prior import DiffuseGrid
from unfolded_jpnce.estimators.estimate import Status
from unfolded_jpnce.estimators.fast import FastJPNCE
from unfolded_jpnce.estimators.noise_normalisation import Normalised, with_noise_normalised
from unfolded_jpnce.link.frame import Frame, frame_facts
from unfolded_jpnce.link.waveforms import Waveform
from unfolded_jpnce.receiver.beliefs import bit_llrs
from unfolded_jpnce.receiver.joint.from_unfolded import unfolded_for
from unfolded_jpnce.receiver.joint.initialisations import FIRST, later_passes
from unfolded_jpnce.receiver.joint.read_out import receiver_result
from unfolded_jpnce.receiver.joint.retries import Progress, Retries
from unfolded_jpnce.receiver.joint.trials import DiffuseTrials, SpecularTrials
from unfolded_jpnce.receiver.layout import Layout, check_data_frame
from unfolded_jpnce.receiver.propagation.banded_solver import BandedSolver
from unfolded_jpnce.receiver.propagation.dense_solver import DenseSolver
from unfolded_jpnce.receiver.propagation.diffuse import DiffuseChannel
from unfolded_jpnce.receiver.propagation.gaussian_model import Solver
from unfolded_jpnce.receiver.propagation.learned_schedule import LearnedSchedule
from unfolded_jpnce.receiver.propagation.loop import Propagation
from unfolded_jpnce.receiver.propagation.schedule import AsDiffuse, AsSpecular, Start
from unfolded_jpnce.receiver.propagation.specular import SpecularChannel
from unfolded_jpnce.receiver.repetitive import pilots_cover_data
from unfolded_jpnce.receiver.result import ReceiverResult, checked_prior
from unfolded_jpnce.receiver.tracking.bursts import Bursts
from unfolded_jpnce.receiver.tracking.sweeps import Tracking

# Up to here the dense solver is about as fast as the banded one, and a tree search still finds its way.
_LONGEST_SHORT_FRAME = 128
# The banded solver's cost grows faster with the antennas: every this many add that length to its break-even.
_ANTENNAS_A_STEP = 3
# The power of the modes that are cut, over that of the data. To detect, it is this over the QAM order:
# 15 dB or more below the noise that the constellation bears. The reported channel has the second.
_COARSE_TAIL, _FINE_TAIL = 4e-3, 1e-5
# A diffuse channel of more modes than this many times the frame's samples is beyond what one frame can show.
_MOST_MODES_PER_SAMPLE = 3
# Work is sized for this many real parameters of paths, since most frames use few of their slots.
_USUAL_PATH_PARAMETERS = 24
# What one iteration works on should stay near the cache. Many more frames wait their turn, so that the
# few which are retried share each operation's overhead.
_CPU_ITERATION_BYTES, _CPU_CHUNK_BYTES = 200 * 2**20, 192 * 2**20
# Between iterations a frame is held as a few copies of its taps, and this many beliefs a sample.
_TAP_COPIES, _TRACKED_TAP_COPIES, _BELIEF_VALUES = 6, 24, 120
# For a thread's own chunks. With fewer, threads do better to share each kernel.
_THREAD_SAMPLES = 2**15


class JointReceiver(Summarised, nn.Module):
    """Decodes data frames from ``received`` alone.

    Expectation propagation refines symbols, channel and phase in one Gaussian model, and learns the
    noise level. The channel is a few specular paths or diffuse scattering, whichever has the
    better evidence. A frame whose symbols converge slowly is decoded again from other initialisations.

    Call it on frames ``(..., N)``, for a :class:`ReceiverResult`. Its status is ``CONVERGED`` only for
    reliable frames.

    Args:
        frame: The layout of the frames.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        phase_noise_variance: σ² [rad² a sample]; 0 is an ideal oscillator, and ``None`` estimates it.
        rounds: A limit on the iterations from each initialisation, which otherwise have up to 50.
        max_passes: 1 decodes each frame once. Each further pass, up to 3, tries a few more initialisations.
        schedule: ``"fixed"``, or ``"learned"`` for the shipped :class:`LearnedSchedule`, which takes half
            the iterations; or a schedule of your own, or the path of its weights.
        options: Those of :class:`FastJPNCE`, such as ``pulse``, ``lags``, ``num_antennas`` and
            ``tolerance``. ``spread=False`` leaves diffuse scattering out.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
        >>> result = uj.JointReceiver(uj.Frame(), 12, 3, 1e-3)(sent.received)
        >>> torch.equal(result.bits, sent.bits), result.reliable
        (True, tensor([True, True, True, True]))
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
        schedule: str | PathLike[str] | LearnedSchedule = "fixed",
        **options: Any,
    ) -> None:
        super().__init__()
        self.frame = frame = check_data_frame(frame).detach()
        length, spread = frame.num_subcarriers, options.pop("spread", None)
        self.estimator = FastJPNCE(
            length, max_delay, max_doppler, phase_noise_variance, c1=frame.c1, spread=False, **options
        )
        frame.check_prefix(max_delay)
        self.rounds = None if rounds is None else check_integer("rounds", rounds, 1)
        self.max_passes = check_integer("max_passes", max_passes, 1)
        self.schedule = _learned_schedule(schedule)
        self.num_antennas = self.estimator.num_antennas
        is_long = length > _LONGEST_SHORT_FRAME * math.ceil(self.num_antennas / _ANTENNAS_A_STEP)
        self._banded = is_long and BandedSolver.suits(frame, self.estimator.pulse.num_lags, max_doppler)
        self._check_memory(_USUAL_PATH_PARAMETERS, "use shorter frames, or fewer guards and lags")
        self._modes, self._diffuse_first = self._diffuse_modes(spread)
        self._unfolded = None if self._modes is None else unfolded_for(frame, self.estimator)
        self._pilots_cover_data = pilots_cover_data(frame, max_delay, max_doppler)
        # A standard's pilots often lean on its preamble, so they are judged only by a call without one.
        self._unjudged_pilots = None if frame.pilot_values is None else frame.pilot_signal()
        if self._unjudged_pilots is None:
            self.estimator.warn_if_ambiguous(frame.pilot_signal())

    def _facts(self) -> Facts:
        schedule = "fixed" if self.schedule is None else "learned"
        return {**frame_facts(self.frame), **self.estimator._facts(), "schedule": schedule}

    def _diffuse_modes(self, wanted: bool | None) -> tuple[tuple[DiffuseModes, DiffuseModes] | None, bool]:
        """The coarse and the fine modes, if a diffuse channel is to be tried, and whether it goes first."""
        estimator, length = self.estimator, self.frame.num_subcarriers
        suits = wanted or estimator.pulse.is_continuous or estimator.max_doppler == 0
        most_modes = length * (_MOST_MODES_PER_SAMPLE if suits else 1)
        cells = math.ceil((estimator.max_delay + 1) * (2 * estimator.max_doppler + 1))
        if wanted is False or cells > most_modes and not wanted:
            return None, False
        remedy = "narrow the ranges, raise memory_limit or give spread=False"
        if wanted or suits:
            self._check_memory(2 * cells, remedy)
        grid = DiffuseGrid(estimator.pulse, estimator.max_delay, estimator.max_doppler)
        tails = _COARSE_TAIL / self.frame.qam_order, _FINE_TAIL
        coarse, fine = (DiffuseModes.of(grid, length, tail * (1 - self.frame.pilot_share)) for tail in tails)
        return (coarse, fine), suits and coarse.rank <= length

    def _frame_values(self, num_parameters: int) -> int:
        if self._banded:
            return BandedSolver.frame_values(
                self.frame, self.estimator.pulse.num_lags, num_parameters, self.num_antennas
            )
        return DenseSolver.frame_values(self.frame.num_subcarriers, num_parameters, self.num_antennas)

    def _check_memory(self, num_parameters: int, remedy: str) -> None:
        subject = f"decoding a frame of {self.frame.num_subcarriers} samples"
        needed = self._frame_values(num_parameters) * torch.float64.itemsize
        check_memory(subject, needed, self.estimator.memory_limit, remedy)

    @at_full_precision
    def forward(self, received: Tensor, prior_llr: Tensor | None = None) -> ReceiverResult:
        """Decode ``received (..., N)``, prefix removed; with several antennas it is ``(..., A, N)``.

        Args:
            prior_llr: ``log P(1)/P(0)`` of the sent bits ``(..., num_bits)``, from a decoder of yours.
        """
        frames, batch = self._frames(received)
        prior = checked_prior(prior_llr, batch, self.frame.num_bits, received)
        self._judge_pilots()
        warn_if_detached(self, received, prior_llr)
        if len(frames) == 0:
            frames, prior = frames.new_zeros(1, *frames.shape[1:]), None
        with torch.no_grad(), without_torch_threads(is_compiled(frames)):
            with without_gradients(frames):
                retries, alone = self._retries(frames), Bursts.of_single_frames(frames)
                result = in_shared_chunks(
                    lambda rows: self._decode(retries, select(alone, rows), False, select(prior, rows)),
                    len(frames),
                    self._chunk_size(frames, _TAP_COPIES),
                    self._threads(frames),
                )
            return self._shaped(result, batch)

    @at_full_precision
    def track(self, received: Tensor, preamble: tuple[Tensor, Tensor] | None = None) -> ReceiverResult:
        """Decode bursts ``(..., T, N)``: frames that follow one another on one link, prefixes removed.

        A frame that is uncertain is decoded again with the channel that the other frames show, and with their
        delay profile, Doppler spectrum and noise level. The phase may jump between frames. Where the
        channel does not persist, frames fall back on the retries that they would have had alone.
        With several antennas, the bursts are ``(..., T, A, N)``.

        Args:
            preamble: ``(received, reference)`` of known frames ``(..., P, N)``, sent shortly before.
                The reference may hold any signal, and is broadcast.

        Example:
            >>> import torch, unfolded_jpnce as uj
            >>> sent = uj.Link().simulate(6, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
            >>> uj.JointReceiver(uj.Frame(), 12, 3).track(sent.received.view(2, 3, 64)).reliable.shape
            torch.Size([2, 3])
        """
        bursts = Bursts.checked(received, preamble, self.frame.num_subcarriers, self.num_antennas)
        if received.numel() == 0:
            return self.forward(received)
        warn_if_detached(self, received, *(preamble or ()))
        if preamble is None:
            self._judge_pilots()
        with torch.no_grad(), without_torch_threads(is_compiled(received)):
            with without_gradients(received):
                decode = partial(self._decode, self._retries(bursts.received[:, 0]), tracked=True)
                result = bursts.in_parts(decode, self.frame, self._chunk_size(received, _TRACKED_TAP_COPIES))
            return self._shaped(result, received.shape[: -1 - (self.num_antennas > 1)])

    def _frames(self, received: Tensor) -> tuple[Tensor, torch.Size]:
        """As ``(B, A, N)``, and their batch shape."""
        frames = with_antenna_axis("received", received, self.frame.num_subcarriers, self.num_antennas)
        return frames.reshape(-1, *frames.shape[-2:]), frames.shape[:-2]

    def _shaped(self, result: ReceiverResult, batch: torch.Size) -> ReceiverResult:
        """From the batch shape ``(B, T)``, with an antenna axis."""
        result = map_tensors(lambda part: part.flatten(0, 1), result)
        channel = first_antenna(result.channel) if self.num_antennas == 1 else result.channel
        return with_batch_shape(replace(result, channel=channel), batch)

    def _decode(
        self, retries: Retries, bursts: Bursts, tracked: bool, prior: Tensor | None = None
    ) -> ReceiverResult:
        """With the batch shape ``(B, T)``."""

        def solve(plan: Retries, tracks: bool, rows: Tensor | slice, noise: Tensor | None) -> ReceiverResult:
            chosen = select(bursts, rows)
            (frames, preamble), count = chosen.unit_frames(noise), len(chosen.received)

            def tracking(first: Progress) -> Progress:
                return Tracking(plan, count, frames.usable.any(1), preamble, first.done).swept(first)

            progress = plan.decode(frames.values, tracking if tracks else None, select(prior, rows))
            result = receiver_result(plan, progress, frames, self._pilots_cover_data)
            return map_tensors(lambda part: part.unflatten(0, (count, -1)), result)

        def in_full(part: Normalised[ReceiverResult]) -> Normalised[ReceiverResult]:
            return replace(part, result=solve(retries, tracked, part.rows, part.assumed))

        if self.num_antennas == 1:
            return solve(retries, tracked, slice(None), None)
        # A first pass is enough to show the antennas' noise levels, and it settles most frames.
        found = with_noise_normalised(
            partial(solve, replace(retries, later_passes=()), False),
            lambda result: result.channel.noise_variance,
            self.frame.num_subcarriers,
            retries.read_host,
        )
        if not tracked and not retries.later_passes:
            return found.result
        uncertain = (found.result.status == int(Status.MAX_ITERATIONS)).any(1)
        return on_rows(uncertain, in_full, found, retries.read_host).result

    def _judge_pilots(self) -> None:
        if self._unjudged_pilots is not None:
            self.estimator.warn_if_ambiguous(self._unjudged_pilots)

    def _chunk_size(self, like: Tensor, tap_copies: int) -> int:
        estimator = self.estimator
        values = self.frame.num_subcarriers * (
            tap_copies * self.num_antennas * estimator.pulse.num_lags + _BELIEF_VALUES
        )
        return estimator.chunk_size or chunk_length(
            like, values * like.element_size(), _CPU_CHUNK_BYTES, estimator.memory_limit
        )

    def _threads(self, frames: Tensor) -> int:
        # A user's own waveform may keep state too.
        if type(self.frame.transform).__module__ != Waveform.__module__:
            return 1
        parameters = _USUAL_PATH_PARAMETERS if self._modes is None else 2 * self._modes[1].rank
        needed = max(self._frame_values(parameters) * frames.real.element_size(), _CPU_ITERATION_BYTES)
        most = frames.numel() // _THREAD_SAMPLES
        return chunk_threads(self, most, needed + _CPU_CHUNK_BYTES, self.estimator.memory_limit)

    def retry_starts(self) -> list[Start]:
        """Those of the later passes that keep the channel's model, for :meth:`round_llrs`."""
        starts = [start for planned in self._later_passes() for start in planned]
        return [start for start in starts if not isinstance(start, AsSpecular | AsDiffuse)]

    def _later_passes(self) -> tuple[tuple[Start, ...], ...]:
        is_short = self.frame.num_subcarriers <= _LONGEST_SHORT_FRAME
        return later_passes(self.frame, is_short, self._diffuse_first)[: self.max_passes - 1]

    def round_llrs(self, received: Tensor, start: Start = FIRST) -> Iterator[Tensor]:
        """The LLRs ``(B, num_bits)`` after each iteration of one trial, for training and inspection.

        No frame stops early or is retried, and gradients reach the schedule.
        """
        frames = UnitFrames.of_antennas(self._frames(received)[0]).values
        retries = at_full_precision(self._retries)(frames)
        start = retries.limited(start)
        trials: Any = retries.diffuse if retries.diffuse_first else retries.specular
        with torch.no_grad():
            loop, state = at_full_precision(trials.begin)(frames, start, None, None)
        states = loop.each_iteration(state, start.schedule)
        # Not round the whole loop: the caller runs between the yields.
        for state in iter(at_full_precision(lambda: next(states, None)), None):
            yield bit_llrs(state.cavity, self.frame.qam_order)

    def _retries(self, like: Tensor) -> Retries:
        estimator, search = self.estimator, self.estimator.search
        layout = Layout(self.frame, estimator.pulse.lags, like[:0])
        solver: Solver = BandedSolver(layout) if self._banded else DenseSolver(layout)

        def loop(prior: Any, num_parameters: int) -> Propagation[Any]:
            frame_bytes = self._frame_values(num_parameters) * like.real.element_size()
            size = chunk_length(like, frame_bytes, _CPU_ITERATION_BYTES, estimator.memory_limit)
            switches = search.learn_phase_noise, search.tolerance > 0
            return Propagation(layout, prior, solver, *switches, size, self.schedule)

        prior = SpecularChannel(estimator.model(layout.pilots.unsqueeze(0)), search)
        specular = SpecularTrials(loop(prior, _USUAL_PATH_PARAMETERS), prior, estimator, self._unfolded)
        diffuse = None
        if self._modes is not None:
            coarse, fine = (
                DiffuseChannel(map_tensors(lambda part: part.to(like.device), modes)) for modes in self._modes
            )
            told = estimator.phase_noise_variance
            diffuse = DiffuseTrials(loop(coarse, 2 * coarse.modes.rank), coarse, fine, told, self._unfolded)
        passes = self._later_passes()
        return Retries(specular, diffuse, self._diffuse_first, passes, self.rounds, search.tolerance > 0)


def _learned_schedule(schedule: str | PathLike[str] | LearnedSchedule) -> LearnedSchedule | None:
    if isinstance(schedule, LearnedSchedule):
        return schedule
    if schedule in ("fixed", "learned"):
        return None if schedule == "fixed" else LearnedSchedule.pretrained()
    if not isinstance(schedule, str | PathLike) or not Path(schedule).is_file():
        raise ValueError(
            f"schedule must be 'fixed', 'learned', a LearnedSchedule or its weights file; got {schedule!r}"
        )
    return LearnedSchedule.load(schedule)
