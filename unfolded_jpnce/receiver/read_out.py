"""The channel that a receiver reports once the bits are decided."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.batching import in_chunks, on_rows, select
from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce.estimators.estimate import PATH_MEMBERS, ChannelEstimate
from unfolded_jpnce.paths.uncertainty import channel_error
from unfolded_jpnce.receiver.beliefs import as_complex
from unfolded_jpnce.receiver.dense_solver import with_known_symbols
from unfolded_jpnce.receiver.propagation import LinkState
from unfolded_jpnce.receiver.retries import Progress, Retries
from unfolded_jpnce.receiver.runs import SpreadRuns
from unfolded_jpnce.receiver.schedule import PriorPace
from unfolded_jpnce.receiver.sharp_paths import as_paths
from unfolded_jpnce.receiver.spread_channel import Spread, revealed_share

# With the symbols known, the prior and the variances are worth this many more steps.
_LAST_STEPS = 2


@dataclass(frozen=True)
class _Report:
    progress: Progress
    symbols: Tensor
    estimate: ChannelEstimate


def channel_estimate(retries: Retries, progress: Progress, symbols: Tensor) -> ChannelEstimate:
    """Each frame's best model at unit scale, with error bars that hold if ``symbols`` are right."""
    estimator, runs, layout = retries.paths.estimator, retries.spread, retries.paths.rounds.layout

    def work(rows: slice) -> ChannelEstimate:
        part, known = select(progress, rows), symbols[rows]
        model = estimator.model(layout.signal(known))
        estimate = estimator.read_out(model, part.received, as_paths(part.paths), part.passes, part.done)
        if runs is None:
            return estimate

        def as_spread(report: _Report) -> _Report:
            return replace(report, estimate=_spread_estimate(runs, report))

        report = _Report(part, known, _widened(estimate, math.prod(runs.fine.modes.grid.shape)))
        return on_rows(part.is_spread, as_spread, report, retries.read_host).estimate

    chunk_size = (retries.paths if runs is None else runs).rounds.chunk_size
    return in_chunks(work, len(progress.received), chunk_size)


def _spread_estimate(runs: SpreadRuns, report: _Report) -> ChannelEstimate:
    """The atoms of the spread's grid in the slots of the report's estimate."""
    rounds, modes, sparse = runs.with_known_symbols, runs.fine.modes, report.estimate
    state = replace(
        rounds.start(report.progress.received, report.progress.spread_link), symbols=report.symbols
    )
    link: LinkState[Spread] = rounds.refitted(state, _LAST_STEPS)[0]
    model, updated = rounds.model(replace(state, link=link))
    solution = with_known_symbols(model)
    spread, white = updated(solution, PriorPace()), modes.whitened(link.channel.prior, model.derotated)

    patterns, courses = white.patterns[:, modes.pairs[0]] * math.sqrt(0.5), white.courses[:, modes.pairs[1]]
    patterns, courses = patterns.repeat(1, 2, 1), torch.cat((courses, 1j * courses), 1)
    error = channel_error(
        solution.equations, solution.root, patterns, courses, spread.taps, link.phase_noise_variance
    )
    variances, atoms = link.channel.prior.variances(), modes.atom_coordinates(white)
    gains = variances * (as_complex(spread.weights).unsqueeze(1) @ atoms.conj()).squeeze(1) * math.sqrt(0.5)
    revealed = variances * (atoms.conj() * (revealed_share(solution) @ atoms)).real.sum(1)
    delays, dopplers = torch.cartesian_prod(*modes.grid.axes(gains)).T

    def slotted(values: Tensor) -> Tensor:
        return pad(values.expand_as(gains), (0, sparse.gains.shape[-1] - gains.shape[-1]))

    variance = link.phase_noise_variance
    return replace(
        sparse,
        gains=slotted(gains),
        delays=slotted(delays),
        dopplers=slotted(dopplers),
        phase=solution.phase,
        num_paths=sparse.num_paths.clamp_min(1),
        noise_variance=link.noise_variance[:, 0],
        phase_noise_variance=sparse.phase_noise_variance if variance is None else variance[:, 0],
        expected_error=error + modes.tail * energy(spread.taps).sum(-1),
        gain_std=slotted((variances * (1 - revealed).clamp_min(0)).sqrt()),
        doppler_std=torch.zeros_like(sparse.dopplers),
        delay_std=torch.zeros_like(sparse.delays),
    ).strongest_first()


def _widened(estimate: ChannelEstimate, slots: int) -> ChannelEstimate:
    more, members = (0, max(0, slots - estimate.gains.shape[-1])), estimate.members()
    return replace(estimate, **{name: pad(members[name], more) for name in PATH_MEMBERS})  # type: ignore[arg-type]
