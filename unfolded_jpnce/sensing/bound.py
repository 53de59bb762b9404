"""The least errors of delays and Dopplers: error bars at an estimate, the Cramér-Rao bound at the truth."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import chunk_length, in_chunks, select
from unfolded_jpnce._core.checks import DEFAULT_MEMORY_LIMIT, check_memory, check_number, check_signal
from unfolded_jpnce._core.numerics import add_diagonal, energy
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._jit.dispatch import torch_only
from unfolded_jpnce.channel_models.specular.fit import Fit
from unfolded_jpnce.channel_models.specular.model import Paths
from unfolded_jpnce.channel_models.specular.uncertainty import PATH_ROUNDING
from unfolded_jpnce.linalg.cholesky import inverse_factor
from unfolded_jpnce.link.channel import PathChannel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF
from unfolded_jpnce.sensing.burst import CPU_CHUNK_BYTES, BurstModel, Geometry, as_bursts


class HasPaths(Protocol):
    @property
    def gains(self) -> Tensor: ...
    @property
    def delays(self) -> Tensor: ...
    @property
    def dopplers(self) -> Tensor: ...


class Deviations(NamedTuple):
    delay_std: Tensor
    doppler_std: Tensor


def deviations(model: BurstModel, fit: Fit) -> Tensor:
    """Of the delays and the Dopplers ``(B, 2, K)``, by the Fisher information; NaN if not fitted."""
    linear, paths = fit.linearised(model), fit.paths
    loading = PATH_ROUNDING * torch.finfo(paths.phase.dtype).eps * linear.curvature + (linear.curvature == 0)
    root, failed = inverse_factor(add_diagonal(linear.information, loading))
    count, kinds = paths.delays.shape[-1], model.parameters_per_path(1)
    variances = (root.square().sum(-1) * paths.noise_variance / 2)[:, : kinds * count].unflatten(
        1, (kinds, -1)
    )
    missing = torch.full_like(paths.delays, torch.nan)
    delays = variances[:, -1] if model.pulse.is_continuous else missing
    found = torch.stack((delays, variances[:, 2] if model.has_doppler else missing), 1).sqrt()
    return found.masked_fill((failed.unsqueeze(-1) | ~paths.present).unsqueeze(1), torch.nan)


@torch.no_grad()
@torch_only()
@at_full_precision
def delay_doppler_bound(
    frame: Frame,
    sent: Tensor,
    truth: HasPaths,
    noise_variance: float | Tensor,
    phase_noise_variance: float = 0.0,
    *,
    pulse: str | None = "periodic",
    lags: Sequence[int] | None = None,
    rolloff: float = DEFAULT_ROLLOFF,
    own_oscillator: bool = False,
    frame_gap: int = 0,
) -> Deviations:
    """The Cramér-Rao bound of each path: ``delay_std`` [samples], ``doppler_std`` [spacings] ``(..., K)``.

    All gains, delays and Dopplers are unknown, and so is the Wiener phase, of which only the prior is known.
    A path of gain 0 gets NaN, and so do the delays if there is no pulse.

    Args:
        frame: Gives N and the prefix.
        sent: The bursts ``(..., T, N)``; for a :class:`PathChannel`, the frames ``(..., N)``.
        truth: :class:`Echoes`, or anything with ``gains``, ``delays`` and ``dopplers``. A
            :class:`PathChannel` brings its own pulse.
        noise_variance: One value, or one a burst.
        phase_noise_variance: σ² [rad² a sample]; 0 gives the bound without phase noise.
        pulse: With the rest, as for :class:`Radar`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame = uj.design_frame(128, 8, 1)
        >>> echoes = uj.Scene(frame, [3.2], [0.4]).simulate(1, 20, generator=torch.Generator().manual_seed(0))
        >>> for variance in (0, 1e-4):
        ...     bound = uj.delay_doppler_bound(frame, echoes.sent, echoes, echoes.noise_variance, variance)
        ...     print(f"{bound.delay_std.item():.0e} {bound.doppler_std.item():.0e}")
        1e-03 1e-04
        1e-03 6e-03
    """
    if not all(isinstance(getattr(truth, name, None), Tensor) for name in ("gains", "delays", "dopplers")):
        raise TypeError(f"truth must have the tensors gains, delays and dopplers; got {type(truth).__name__}")
    if isinstance(truth, PathChannel):
        own, sent = truth.resolved_pulse(), check_signal("sent", sent).unsqueeze(-2)
        pulse, lags, rolloff = own.shape, own.lags if own.shape else None, own.rolloff
    batch, count = truth.gains.shape[:-1], truth.gains.shape[-1]
    gains = truth.gains.to(torch.complex128).reshape(batch.numel(), 1, count)
    delays, dopplers = (
        part.double().expand_as(truth.gains).reshape_as(gains.real) for part in (truth.delays, truth.dopplers)
    )
    delays, dopplers = (torch.where(gains != 0, part, 0)[:, 0] for part in (delays, dopplers))
    reach = float(delays.max()) if delays.numel() else 0.0
    geometry = Geometry.of(frame, (max(reach, 0), 1), (pulse, lags, rolloff), frame_gap, own_oscillator)
    bursts = as_bursts("sent", sent, geometry.length, batch).to(gains)
    if not isinstance(noise_variance, Tensor):
        check_number("noise_variance", noise_variance, 0)
    noise = torch.as_tensor(noise_variance, dtype=delays.dtype, device=delays.device)
    noise, variance = (
        noise.expand(batch).reshape(-1, 1),
        check_number("phase_noise_variance", phase_noise_variance, 0),
    )
    if gains.numel() == 0:
        return Deviations(truth.gains.real * 0, truth.gains.real * 0)
    cells, burst_bytes = geometry.cells(bursts.shape[1]), geometry.burst_bytes(bursts.shape[1], count)
    check_memory("the bound of a burst", burst_bytes, 4 * DEFAULT_MEMORY_LIMIT, "use fewer frames or paths")

    gains = geometry.before_lead(gains, dopplers.unsqueeze(1))

    def bound(rows: slice) -> Tensor:
        model, level = geometry.model(select(bursts, rows)), noise[rows].clamp_min(1e-200)
        blank = level.new_zeros(len(level), model.length)
        places = delays[rows], cells * dopplers[rows], gains[rows, 0] != 0
        paths = Paths(gains[rows], *places, blank, level, variance + 0 * level if variance else None)
        atoms = model.atoms(*places)
        signal = paths.gains @ atoms
        return deviations(model, Fit(paths, atoms, signal, 0 * signal, energy(atoms)))

    found = in_chunks(bound, len(gains), chunk_length(gains, burst_bytes, CPU_CHUNK_BYTES))
    delay_std, doppler_std = (part.reshape(*batch, count).to(truth.gains.real) for part in found.unbind(1))
    return Deviations(delay_std, doppler_std / cells)
