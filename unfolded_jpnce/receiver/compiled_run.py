"""A run of sharp paths on short frames, which a kernel takes from its first round to its last."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.compiled import run_kernel
from unfolded_jpnce._core.kernels.settings import RunSettings
from unfolded_jpnce._core.linear_step import PARAMETER_ROUNDING
from unfolded_jpnce.link.qam import axis_alphabet
from unfolded_jpnce.paths import candidates
from unfolded_jpnce.receiver import sharp_paths
from unfolded_jpnce.receiver.beliefs import LEAST_SHARE, Gaussian
from unfolded_jpnce.receiver.commitment import commit_settings
from unfolded_jpnce.receiver.dense_solver import DenseSolver
from unfolded_jpnce.receiver.propagation import NOISE_RISE, Channel, LinkState, Propagation, State
from unfolded_jpnce.receiver.schedule import Schedule
from unfolded_jpnce.receiver.sharp_paths import SharpPaths
from unfolded_jpnce.receiver.variances import variance_settings


def run(
    rounds: Propagation[Channel], state: State[Channel], schedule: Schedule
) -> tuple[State[Channel], Tensor]:
    """:meth:`Propagation.run`, by that kernel where it applies."""
    prior, solver, link, layout = rounds.prior, rounds.solver, state.link, rounds.layout
    paths: Any = link.channel
    if not (isinstance(solver, DenseSolver) and isinstance(prior, SharpPaths) and rounds.learned is None):
        return rounds.run(state, schedule)
    if not candidates.suits_kernels(prior.template, state.received, paths):
        return rounds.run(state, schedule)
    order, noise, threshold = (
        layout.frame.qam_order,
        link.noise_variance,
        math.nan if prior.threshold is None else prior.threshold,
    )
    rules = RunSettings(
        max_rounds=float(schedule.rounds),
        stops_early=float(rounds.stop_early),
        learns_phase_noise=float(rounds.learn_phase_noise),
        rounding=PARAMETER_ROUNDING * torch.finfo(noise.dtype).eps,
        least_share=LEAST_SHARE,
        noise_rise=NOISE_RISE,
        least_gain_variance=sharp_paths.LEAST_GAIN_VARIANCE,
        least_place_precision=sharp_paths.LEAST_PLACE_PRECISION,
        to_add=float(threshold),
        to_keep=float(threshold - sharp_paths.DROP_MARGIN),
    )
    settings = (
        candidates.kernel_settings(prior.template),
        commit_settings(order, False, schedule),
        variance_settings(schedule.values(state.softness), rounds.least_noise),
    )
    members, phase, zero = (
        sharp_paths.copied_members(paths),
        link.phase.clone(memory_format=torch.contiguous_format),
        torch.zeros_like(noise),
    )
    variance = zero if link.phase_noise_variance is None else link.phase_noise_variance
    beliefs = torch.stack((state.symbols, *vars(state.sites).values(), *vars(state.cavity).values()), 1)
    scalars = torch.cat((noise, variance, zero + schedule.softness, state.doubt.unsqueeze(-1), zero, zero), 1)
    run_kernel(
        "path_run.path_runs",
        len(noise),
        *(rules, *settings, axis_alphabet(order, noise)[0], layout.extended(layout.pilots), solver.carriers),
        *(*candidates.search_axes(prior.template), state.received, *members.values(), phase),
        *(beliefs.unsqueeze(2), scalars[..., None, None]),
    )
    (symbols, *moments), (noise, variance, softness, doubt, taken, settled) = (
        beliefs.unbind(1),
        scalars.split(1, 1),
    )
    link = LinkState(
        replace(paths, **members), phase, noise, None if link.phase_noise_variance is None else variance
    )
    found = State(
        state.received, link, symbols, Gaussian(*moments[:2]), Gaussian(*moments[2:]), doubt[:, 0], softness
    )
    return found, taken.masked_fill(settled == 0, math.inf)[:, 0]
