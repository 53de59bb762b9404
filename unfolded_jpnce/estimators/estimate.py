"""The result that every estimator returns."""

from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.batching import choose, map_tensors, tensor_members
from unfolded_jpnce._core.checks import check_tensor
from unfolded_jpnce._core.numerics import energy, power
from unfolded_jpnce._core.scaling import Scale
from unfolded_jpnce._core.summarised import Facts, extent, has_values, layout, share
from unfolded_jpnce.link.channel import Channel, PathChannel, TapChannel

PATH_MEMBERS = ("gains", "delays", "dopplers", "gain_std", "doppler_std", "delay_std")
_FLAGS = ("structured_residual", "at_edge")


class Status(IntEnum):
    """How a frame ended: the codes in a result's ``status (...)``. From ``NO_SIGNAL`` on, its gains are zero.

    Attributes:
        CONVERGED: The fit converged. That does not say that the model suits the frame; see the flags of
            :class:`ChannelEstimate`.
        MAX_ITERATIONS: The fit was still moving at the last step, or a receiver's bits are unreliable.
        NO_SIGNAL: The frame or its reference is silent.
        INVALID_INPUT: One of them holds NaN or infinity.
        NUMERICAL_FAILURE: A factorisation broke down, or the result is not finite.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> pilots = uj.Frame().pilot_signal()
        >>> estimate = uj.FastJPNCE()(torch.stack([0 * pilots, torch.nan * pilots]), pilots)
        >>> [uj.Status(code).name for code in estimate.status.tolist()]
        ['NO_SIGNAL', 'INVALID_INPUT']
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    NO_SIGNAL = 2
    INVALID_INPUT = 3
    NUMERICAL_FAILURE = 4


@dataclass(frozen=True, kw_only=True, repr=False)
class ChannelEstimate(PathChannel):
    """What every estimator returns: K paths, strongest first, and the phase track.

    It is a :class:`PathChannel`, so it has ``matrix()``, ``taps()``, ``apply(signal)`` and ``plot()``. With
    several antennas the batch shape ``...`` ends in their axis, along which shared members repeat.

    Attributes:
        gains: Complex ``(..., K)``. Unused slots have gain 0.
        delays: ``(..., K)`` [samples].
        dopplers: ``(..., K)`` [subcarrier spacings].
        phase: The phase-noise track ``(..., N)`` [rad].
        num_paths: The paths that stand out from the noise ``(...)``. Grid estimators keep their weaker
            atoms too, and a diffuse channel fills the slots with the atoms of a fine grid.
        noise_variance: For each complex sample, in the units of ``received`` ``(...)``.
        iterations: The steps that each frame took ``(...)``.
        status: Codes of :class:`Status` ``(...)``.
        phase_noise_variance: As given, or as estimated ``(...)`` [rad² a sample].
        structured_residual: The residual is not white noise ``(...)``: it holds an echo, impulses, clipping,
            more paths than can be resolved, or an antenna's own phase. An echo under −30 dB with delay and
            Doppler both out of range is taken for a radio's spur.
        at_edge: A path lies at ``max_delay``, or over half a cell beyond ``max_doppler`` ``(...)``.
        expected_error: The predicted ``‖Ĥ − H‖²`` ``(...)``. :class:`FastJPNCE` and :class:`JointReceiver`
            give this and the three error bars; the others leave them ``None``.
        gain_std: The error bar of each gain ``(..., K)``.
        doppler_std: That of each Doppler ``(..., K)`` [subcarrier spacings]. A diffuse channel's atoms lie on
            a grid, and have NaN. It is 0 where ``max_doppler=0`` has fixed them.
        delay_std: That of each delay ``(..., K)`` [samples]; NaN likewise, and 0 where delays must be whole.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> estimate = uj.FastJPNCE(64, 12, 3, 1e-3)(sent.received, sent.reference)
        >>> estimate  # doctest: +ELLIPSIS
        ChannelEstimate(
          gains=(4, 16) complex64,
          phase=(4, 64) float32,
          num_paths=3,
          noise_variance=0.0... to 0.01...,
          phase_noise_variance=0.001,
          status=4 CONVERGED,...
        )
    """

    num_paths: Tensor
    noise_variance: Tensor
    iterations: Tensor
    status: Tensor
    phase_noise_variance: Tensor | None = None
    structured_residual: Tensor | None = None
    at_edge: Tensor | None = None
    expected_error: Tensor | None = None
    gain_std: Tensor | None = None
    doppler_std: Tensor | None = None
    delay_std: Tensor | None = None

    def members(self) -> dict[str, Tensor]:
        """The tensors under their names."""
        return tensor_members(self)

    def strongest_first(self, over_antennas: bool = False) -> "ChannelEstimate":
        strength = power(self.gains.detach())
        strength = strength.sum(-2, keepdim=True).expand_as(strength) if over_antennas else strength
        order = strength.argsort(dim=-1, descending=True, stable=True)
        members = self.members()
        return self._with({n: members[n].gather(-1, order) for n in PATH_MEMBERS if n in members})

    def pruned(self, reference: Tensor, least_snr: float) -> "ChannelEstimate":
        """Without the atoms whose echo of ``reference`` is weaker than ``least_snr`` noise variances."""
        least = least_snr * self.noise_variance / energy(check_tensor("reference", reference))
        return replace(self, gains=self.gains * (power(self.gains) > least.unsqueeze(-1)))

    def rescaled(self, gain: Tensor, amplitude: Tensor) -> "ChannelEstimate":
        """For a channel ``gain`` times as large and a frame ``amplitude`` times as large, ``(...)``."""
        column = check_tensor("gain", gain).unsqueeze(-1)
        changes = {
            "gains": self.gains * column,
            "noise_variance": self.noise_variance * amplitude * amplitude,
        }
        if self.expected_error is not None:
            changes["expected_error"] = self.expected_error * gain * gain
        if self.gain_std is not None:
            changes["gain_std"] = self.gain_std * column
        return self._with(changes)

    def _with(self, changes: dict[str, Tensor]) -> "ChannelEstimate":
        return replace(self, **changes)  # type: ignore[arg-type]

    def _facts(self) -> Facts:
        facts: Facts = {"gains": layout(self.gains), "phase": layout(self.phase)}
        if not has_values(self.status):
            return facts
        members, usable = self.members(), self.status < Status.NO_SIGNAL
        if usable.any():
            facts["num_paths"] = extent(self.num_paths[usable], ".0f")
            levels = ("noise_variance", "phase_noise_variance")
            facts.update({name: extent(members[name][usable]) for name in levels if name in members})
        raised = {name: share(members[name]) for name in _FLAGS if name in members and members[name].any()}
        return {**facts, "status": status_counts(self.status), **raised}

    def _remark(self, place: tuple[int, ...]) -> str:
        return f": {status_and_flags(self, place)}"


@dataclass(frozen=True, kw_only=True, repr=False)
class TapEstimate(TapChannel):
    """The taps from an estimator that returns a bare channel, with what a receiver needs beside them.

    Attributes:
        noise_variance: The power that the taps leave of the frame ``(...)``.
        status: Codes of :class:`Status` ``(...)``. From ``NO_SIGNAL`` on, the taps are zero.
    """

    noise_variance: Tensor
    status: Tensor

    @classmethod
    def of(cls, channel: Channel, received: Tensor, reference: Tensor) -> "TapEstimate":
        noise = power(received - channel.apply(reference)).mean(-1).to(received.real.dtype)
        status = loop_status(torch.ones_like(noise, dtype=torch.bool), failed=~noise.isfinite())
        status = status.masked_fill(~received.any(-1), int(Status.NO_SIGNAL))
        status = status.masked_fill(~received.isfinite().all(-1), int(Status.INVALID_INPUT))
        blank = status >= int(Status.NO_SIGNAL)
        return cls(
            values=channel.propagation_taps().masked_fill(blank[..., None, None], 0),
            first_lag=channel.lags[0],
            phase=channel.phase.masked_fill(blank[..., None], 0),
            c1=channel.c1,
            noise_variance=noise.masked_fill(blank, 0),
            status=status,
        )

    def _remark(self, place: tuple[int, ...]) -> str:
        return f": {Status(int(self.status[place])).name}"


def status_counts(status: Tensor) -> str:
    """Such as ``7 CONVERGED + 1 NO_SIGNAL``."""
    codes, counts = (part.tolist() for part in status.unique(return_counts=True))
    return " + ".join(f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))


def status_and_flags(estimate: ChannelEstimate, place: tuple[int, ...]) -> str:
    """Of one frame, such as ``CONVERGED, at_edge``."""
    members = estimate.members()
    raised = [name for name in _FLAGS if name in members and members[name][place]]
    return ", ".join([Status(int(estimate.status[place])).name, *raised])


def as_diffuse(
    sparse: ChannelEstimate,
    *,
    gains: Tensor,
    gain_std: Tensor,
    delays: Tensor,
    dopplers: Tensor,
    phase: Tensor,
    noise_variance: Tensor,
    phase_noise_variance: Tensor | None,
    expected_error: Tensor,
) -> ChannelEstimate:
    """A diffuse channel's atoms in the slots of ``sparse (B, A)``. What antennas share lacks their axis."""

    def slotted(values: Tensor) -> Tensor:
        return pad(values.expand_as(gains), (0, sparse.gains.shape[-1] - gains.shape[-1]))

    variance, antennas = phase_noise_variance, sparse.status.shape
    return replace(
        sparse,
        gains=slotted(gains),
        delays=slotted(delays.unsqueeze(-2)),
        dopplers=slotted(dopplers.unsqueeze(-2)),
        phase=phase.unsqueeze(1).expand_as(sparse.phase),
        num_paths=sparse.num_paths.clamp_min(1),
        noise_variance=noise_variance.expand(antennas),
        phase_noise_variance=sparse.phase_noise_variance if variance is None else variance.expand(antennas),
        expected_error=expected_error,
        gain_std=slotted(gain_std),
        doppler_std=torch.full_like(sparse.dopplers, torch.nan),
        delay_std=torch.full_like(sparse.delays, torch.nan),
    )


def restore(estimate: ChannelEstimate, scale: Scale) -> ChannelEstimate:
    """Undo the scaling, and blank the frames that have no estimate."""
    estimate = estimate.rescaled(scale.gain, scale.amplitude)
    finite = (
        estimate.gains.isfinite().all(-1) & (estimate.phase.sum(-1) + estimate.dopplers.sum(-1)).isfinite()
    )
    status = estimate.status.masked_fill(~finite, int(Status.NUMERICAL_FAILURE))
    blank = (status == int(Status.NUMERICAL_FAILURE)) | scale.invalid | scale.silent
    status = status.masked_fill(scale.silent, int(Status.NO_SIGNAL))
    status = status.masked_fill(scale.invalid, int(Status.INVALID_INPUT))
    return replace(choose(blank, map_tensors(torch.zeros_like, estimate), estimate), status=status)


def loop_status(converged: Tensor, failed: Tensor | None = None) -> Tensor:
    status = torch.where(converged, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
    return status if failed is None else status.masked_fill(failed, int(Status.NUMERICAL_FAILURE))
