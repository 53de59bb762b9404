"""What a receiver reports once its trials are over: the bits, and the channel that they show."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.batching import choose, in_chunks, on_rows, select
from unfolded_jpnce._core.numerics import total_energy
from unfolded_jpnce._core.scaling import Scale, UnitFrames
from unfolded_jpnce.channel_models.diffuse.modes import revealed_share
from unfolded_jpnce.channel_models.specular.uncertainty import channel_error
from unfolded_jpnce.estimators.diagnosis import diagnosed
from unfolded_jpnce.estimators.estimate import (
    PATH_MEMBERS,
    ChannelEstimate,
    Status,
    as_diffuse,
    loop_status,
    restore,
)
from unfolded_jpnce.link.qam import map_bits
from unfolded_jpnce.receiver.beliefs import as_complex
from unfolded_jpnce.receiver.joint.calibration import calibrated_llr, has_signal, with_decision_errors
from unfolded_jpnce.receiver.joint.retries import Progress, Retries
from unfolded_jpnce.receiver.joint.trials import DiffuseTrials
from unfolded_jpnce.receiver.propagation.dense_solver import with_known_symbols
from unfolded_jpnce.receiver.propagation.schedule import PriorPace
from unfolded_jpnce.receiver.propagation.specular import as_paths
from unfolded_jpnce.receiver.repetitive import (
    CERTAIN_BER,
    has_spectral_lines,
    is_repetitive,
    unreliable_where,
)
from unfolded_jpnce.receiver.result import Detection, ReceiverResult, blank_unless

# With the symbols known, the prior and the variances are worth this many more steps.
_LAST_STEPS = 2


@dataclass(frozen=True)
class _Report:
    progress: Progress
    symbols: Tensor
    estimate: ChannelEstimate


def receiver_result(
    retries: Retries, progress: Progress, frames: UnitFrames, pilots_cover_data: bool
) -> ReceiverResult:
    """At the scale of the user's frames, and blank for those that could not be used."""
    layout, estimator = retries.specular.loop.layout, retries.specular.estimator
    order = layout.frame.qam_order
    llr, present = calibrated_llr(progress), has_signal(progress, retries.specular.prior)
    bits = (llr > 0).to(torch.uint8)
    points = map_bits(bits, order, frames.values.dtype)
    detection = Detection(
        points, as_complex(progress.hypotheses.best.equalized), bits, llr, prior_llr=progress.prior_llr
    )
    certain = progress.done & (detection.expected_ber < CERTAIN_BER)
    repetitive = is_repetitive(points, uncertain=~certain)
    # Where the pilots' echoes cover the data, a certain frame can hide no errors under them.
    if_certain = repetitive & (not pilots_cover_data)
    if_not = repetitive | has_spectral_lines(layout.transform.demodulate(frames.values))
    detection = unreliable_where(detection, torch.where(certain, if_certain, if_not))
    # Hard decisions give the better channel: the fit would make up for soft symbols' lack of power.
    symbols = torch.cat((points.real, points.imag), -1)
    status = loop_status(progress.done & detection.reliable & present).unsqueeze(1)
    fitted = replace(_channel_estimate(retries, progress, symbols), status=status.expand_as(frames.norm))
    sent, ber = layout.signal(symbols), detection.expected_ber

    def checked(rows: slice) -> ChannelEstimate:
        part = with_decision_errors(select(fitted, rows), symbols[rows], ber[rows], layout)
        part = choose(present[rows], part, _without_paths(part))
        limits = estimator.max_delay, estimator.max_doppler, estimator.memory_limit
        return diagnosed(part, frames.values[rows], sent[rows], *limits, known_reference=False)

    channel = in_chunks(checked, len(sent), retries.chunk_size)
    channel = restore(
        channel, Scale(frames.norm * layout.amplitude, frames.norm, frames.invalid, frames.silent)
    )
    usable = ((channel.status < int(Status.NO_SIGNAL)) & (channel.num_paths > 0)).any(1)
    return ReceiverResult(**vars(blank_unless(usable, detection)), channel=channel)


def _channel_estimate(retries: Retries, progress: Progress, symbols: Tensor) -> ChannelEstimate:
    """Each frame's best model at unit scale, with error bars that hold if ``symbols`` are right."""
    estimator, trials, layout = retries.specular.estimator, retries.diffuse, retries.specular.loop.layout

    def work(rows: slice) -> ChannelEstimate:
        part, known = select(progress, rows), symbols[rows]
        model = estimator.model(layout.signal(known))
        # The paths that a diffuse channel has beaten need no error bars, and only their number is reported.
        paths = as_paths(part.paths)
        used = replace(paths, present=paths.present & ~part.is_diffuse.unsqueeze(-1))
        estimate = estimator.read_out(model, part.received, used, part.passes, part.done)
        estimate = replace(estimate, num_paths=paths.present.sum(-1, keepdim=True).expand_as(estimate.status))
        if trials is None:
            return estimate

        def with_diffuse(report: _Report) -> _Report:
            return replace(report, estimate=_diffuse_estimate(trials, report))

        report = _Report(part, known, _widened(estimate, math.prod(trials.fine.modes.grid.shape)))
        return on_rows(part.is_diffuse, with_diffuse, report, retries.read_host).estimate

    return in_chunks(work, len(progress.received), retries.chunk_size)


def _diffuse_estimate(trials: DiffuseTrials, report: _Report) -> ChannelEstimate:
    """The atoms of the diffuse model's grid in the slots of the report's estimate."""
    loop, modes = trials.with_known_symbols, trials.fine.modes
    received = report.progress.received
    link = loop.refitted(received, report.progress.diffuse_link, report.symbols, _LAST_STEPS)[0]
    model, updated = loop.model(replace(loop.first_state(received, link), symbols=report.symbols))
    solution, found = with_known_symbols(model)
    diffuse, white = updated(solution, PriorPace()), modes.whitened(link.channel.prior)

    weights = as_complex(diffuse.weights)
    bases = (
        white.delay_basis[:, modes.pairs[0]] * math.sqrt(0.5),
        white.doppler_basis[:, None, modes.pairs[1]],
    )
    error = channel_error(found, link.noise_variance / 2, *bases, weights, link.phase_noise_variance)
    variances, atoms = link.channel.prior.variances().unsqueeze(1), modes.atom_coordinates(white)
    gains = variances * (weights @ atoms.conj()) * math.sqrt(0.5)
    shares = revealed_share(solution.root.unflatten(1, diffuse.weights.shape[1:])).unbind(1)
    revealed = variances * torch.stack([(atoms.conj() * (share @ atoms)).real.sum(1) for share in shares], 1)
    delays, dopplers = torch.cartesian_prod(*modes.grid.axes(gains)).T
    return as_diffuse(
        report.estimate,
        gains=gains,
        gain_std=(variances * (1 - revealed).clamp_min(0)).sqrt(),
        delays=delays,
        dopplers=dopplers,
        phase=solution.phase,
        noise_variance=link.noise_variance,
        phase_noise_variance=link.phase_noise_variance,
        expected_error=error + modes.tail * total_energy(diffuse.taps),
    ).strongest_first(over_antennas=True)


def _widened(estimate: ChannelEstimate, slots: int) -> ChannelEstimate:
    more, members = (0, max(0, slots - estimate.gains.shape[-1])), estimate.members()
    return replace(estimate, **{name: pad(members[name], more) for name in PATH_MEMBERS})  # type: ignore[arg-type]


def _without_paths(channel: ChannelEstimate) -> ChannelEstimate:
    """For unit-norm frames that look like noise. All of their power may be data through a missed channel."""
    length, one = channel.phase.shape[-1], torch.ones_like(channel.noise_variance)
    blank = replace(channel, gains=0 * channel.gains, num_paths=0 * channel.num_paths)
    return replace(blank, noise_variance=one / length, expected_error=one * length)
