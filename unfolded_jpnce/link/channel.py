"""Time-varying channels as linear operators on one frame."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._core.batching import map_tensors
from unfolded_jpnce._core.checks import check_signal, check_tensor
from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.numerics import energy, phasor, real_matmul
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.summarised import Facts
from unfolded_jpnce.linalg.doppler import doppler_shifted
from unfolded_jpnce.link.pulse import Pulse
from unfolded_jpnce.link.transform import extension, lagged_copies, lagged_times

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Channel(Movable, ABC):
    r"""A channel that changes within a frame, with the receiver's phase noise: the base of all channels.

    .. math:: r[n] = e^{j\varphi[n]} \sum_\ell h[\ell, n] \, s[n - \ell]

    The taps h have L lags, and ``s`` stands behind a chirp-periodic prefix. ``...`` is any batch shape.

    Attributes:
        phase: φ, the receiver's phase noise ``(..., N)`` [rad].
        c1: The chirp rate of the prefix; 0 is a plain cyclic one.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> sent.channel.taps().shape, sent.channel.matrix().shape
        (torch.Size([4, 13, 64]), torch.Size([4, 64, 64]))
        >>> noise = sent.received - sent.channel.apply(sent.reference)
        >>> round(float(noise.var()), 2)
        0.01
    """

    phase: Tensor
    c1: float = 0.0

    @property
    @abstractmethod
    def lags(self) -> tuple[int, int]:
        """The first and last lag ℓ [samples]."""

    @abstractmethod
    def propagation_taps(self) -> Tensor:
        """The taps ``(..., L, N)`` without the receiver's phase noise."""

    def taps(self) -> Tensor:
        """The taps ``(..., L, N)``, phase noise included."""
        return self.propagation_taps() * phasor(check_tensor("phase", self.phase)).unsqueeze(-2)

    def apply(self, signal: Tensor) -> Tensor:
        """Send ``signal (..., N)`` through the channel without forming its matrix."""
        taps = self.taps()
        signal = check_signal("signal", signal, taps.shape[-1]).to(taps.dtype)
        return (taps * lagged_copies(signal, self.lags, self.c1)).sum(-2)

    def matrix(self) -> Tensor:
        """The time-domain channel ``(..., N, N)``, phase noise included."""
        taps = self.taps()
        columns, factor = extension(lagged_times(self.lags, taps), self.c1, taps)
        entries = (taps * factor).mT
        blank = entries.new_zeros(*entries.shape[:-1], taps.shape[-1])
        return blank.scatter_add(-1, columns.mT.expand(entries.shape), entries)

    def energy(self) -> Tensor:
        """``‖H‖²`` for each frame ``(...)``."""
        return energy(self.taps()).sum(-1)

    def plot(
        self,
        index: int | Sequence[int] | None = None,
        *,
        truth: "Channel | None" = None,
        figure: "Figure | None" = None,
    ) -> "Figure":
        """Draw one frame's delay-Doppler map and phase track.

        A path is a marker whose area follows its gain. Taps and diffuse channels are shaded by their Doppler
        spectrum, which one frame blurs by a subcarrier spacing or two.

        Args:
            index: The frame's place in the batch, such as ``3`` or ``(3, antenna)``; by default the first.
            truth: A channel of the same batch shape, to draw beside this one. Both phase tracks then lose
                their offset and slope, which no receiver can observe.
            figure: The matplotlib figure to draw in; by default a new one of pyplot's.
        """
        from unfolded_jpnce.link.pictures import Shown, channel_figure, place_in_batch

        place = place_in_batch(index, self.phase.shape[:-1])
        if truth is not None and not isinstance(truth, Channel):
            raise TypeError(f"truth must be a Channel, such as sent.channel; got {type(truth).__name__}")
        if truth is not None and truth.phase.shape != self.phase.shape:
            raise ValueError(
                f"truth describes frames of shape {tuple(truth.phase.shape)}, not {tuple(self.phase.shape)}"
            )

        def shown(whole: Channel) -> Shown:
            frame, paths = map_tensors(lambda part: part[place].detach().cpu(), whole), None
            if isinstance(frame, PathChannel):
                used = frame.gains != 0
                paths = frame.delays[used], frame.dopplers[used], frame.gains[used].abs()
            return Shown(frame.phase, frame.propagation_taps(), frame.lags, paths)

        figure = channel_figure(shown(self), None if truth is None else shown(truth), figure)
        figure.suptitle(" ".join(["Frame", *map(str, place)]) + self._remark(place))
        return figure

    def _remark(self, place: tuple[int, ...]) -> str:
        """What a picture of that frame must say of it."""
        return ""


@dataclass(frozen=True, kw_only=True, repr=False)
class TapChannel(Channel):
    """A channel given sample by sample, as a 3GPP model or a channel sounder gives it.

    Attributes:
        values: The complex taps ``(..., L, N)``, without the receiver's phase noise.
        first_lag: The lag of the first of them [samples]; it may be negative.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> echo = uj.TapChannel(values=torch.ones(1, 4) + 0j, first_lag=1, phase=torch.zeros(4))
        >>> echo.apply(torch.tensor([1, 2, 3, 4 + 0j])).real
        tensor([4., 1., 2., 3.])
    """

    values: Tensor
    first_lag: int = 0

    @property
    def lags(self) -> tuple[int, int]:
        return self.first_lag, self.first_lag + self.values.shape[-2] - 1

    def propagation_taps(self) -> Tensor:
        return check_tensor("values", self.values)

    def _facts(self) -> Facts:
        return {**super()._facts(), "lags": self.lags}


@dataclass(frozen=True, kw_only=True, repr=False)
class PathChannel(Channel):
    r"""A channel that is a sum of K paths.

    .. math:: h[\ell, n] = \sum_p h_p \, g(\ell - \tau_p) \, e^{j 2\pi k_p n/N}

    Attributes:
        gains: h ``(..., K)``, at the first sample after the prefix.
        delays: τ ``(..., K)`` [samples].
        dopplers: k ``(..., K)`` [subcarrier spacings].
        pulse: g, a :class:`Pulse`. Without one, the delays must be whole.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> one = torch.ones(1)
        >>> path = uj.PathChannel(gains=one + 0j, delays=2 * one, dopplers=0 * one, phase=torch.zeros(4))
        >>> path.apply(torch.tensor([1, 2, 3, 4 + 0j])).real
        tensor([3., 4., 1., 2.])
    """

    gains: Tensor
    delays: Tensor
    dopplers: Tensor
    pulse: Pulse | None = None

    @property
    def lags(self) -> tuple[int, int]:
        return self.resolved_pulse().lags

    def resolved_pulse(self) -> Pulse:
        for name in ("gains", "delays", "dopplers"):
            check_tensor(name, getattr(self, name))
        if self.pulse is not None:
            return self.pulse
        if bool((self.delays % 1 > 0).any()):
            raise ValueError("delays are fractional, so the channel needs a pulse")
        whole = [0, *self.delays.nan_to_num().long().unique().tolist()]
        return Pulse(None, (min(whole), max(whole)))

    @at_full_precision
    def propagation_taps(self) -> Tensor:
        length = self.phase.shape[-1]
        weights = self.resolved_pulse().weights(self.delays.to(self.dopplers.dtype), length)
        return real_matmul(weights.mT, doppler_shifted(self.gains[..., None], self.dopplers, length))


def as_channel(estimate: object, received: Tensor, c1: float, source: str) -> Channel:
    """What the estimator ``source`` returned for ``received``: a channel, or anything with ``matrix()``."""
    length = received.shape[-1]
    if isinstance(estimate, Channel):
        if estimate.phase.shape != received.shape and _spans(estimate, received):
            estimate = replace(estimate, phase=estimate.phase.expand(received.shape))
        found, expected = estimate.phase.shape, received.shape
    elif callable(get_matrix := getattr(estimate, "matrix", None)):
        matrix = torch.as_tensor(get_matrix(), device=received.device).to(received.dtype)
        found, expected = matrix.shape, torch.Size((*received.shape, length))
    else:
        raise TypeError(
            f"{source} returned a {type(estimate).__name__}; an estimator must return a Channel, such as "
            "TapChannel or PathChannel, or an object with matrix()"
        )
    if found != expected:
        member = "phase" if isinstance(estimate, Channel) else "matrix()"
        raise ValueError(f"{source} returned a {member} of shape {tuple(found)}, not {tuple(expected)}")
    if isinstance(estimate, Channel):
        return estimate
    columns, factor = extension(lagged_times((0, length - 1), received), c1, received)
    taps = matrix.gather(-1, columns.mT.expand(matrix.shape)).mT * factor.conj()
    return TapChannel(values=taps, phase=torch.zeros_like(received.real), c1=c1)


def _spans(channel: Channel, received: Tensor) -> bool:
    """Whether the channel has taps for each frame, and one phase that they share."""
    taps = channel.propagation_taps()
    return channel.phase.numel() == received.shape[-1] and taps.shape[:-2] == received.shape[:-1]


def squared_error(estimate: Channel, truth: Channel) -> Tensor:
    """The error ``‖Ĥ − H‖²`` of each frame's channel, shape ``(...)``, with gradients.

    H is the N×N time-domain channel with the phase noise in it. Divide by ``truth.energy()`` for an NMSE.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> uj.squared_error(sent.channel, sent.channel)
        tensor([0., 0., 0., 0.])
    """
    for name, channel in (("estimate", estimate), ("truth", truth)):
        if isinstance(channel, Tensor | np.ndarray):
            raise TypeError(f"{name} must be a Channel, such as TapChannel; got {type(channel).__name__}")
    first, last = min(estimate.lags[0], truth.lags[0]), max(estimate.lags[1], truth.lags[1])
    if (
        estimate.c1 != truth.c1
        and not _both_cyclic(estimate, truth)
        or (last - first >= truth.phase.shape[-1])
    ):
        return energy(estimate.matrix() - truth.matrix()).sum(-1)
    ours, theirs = (
        torch.nn.functional.pad(c.taps(), (0, 0, c.lags[0] - first, last - c.lags[1]))
        for c in (estimate, truth)
    )
    return energy(ours - theirs).sum(-1)


def nmse_db(estimate: Channel, truth: Channel) -> float:
    """The normalised mean squared error ``Σ‖Ĥ − H‖² / Σ‖H‖²`` over all frames [dB].

    Both channels have the batch shape ``(...)``. See :func:`squared_error` for each frame's.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> from dataclasses import replace
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> round(uj.nmse_db(replace(sent.channel, gains=1.1 * sent.channel.gains), sent.channel), 1)
        -20.0
    """
    return float(10 * (squared_error(estimate, truth).detach().sum() / truth.energy().sum()).log10())


def _both_cyclic(*channels: Channel) -> bool:
    length = channels[0].phase.shape[-1]
    return all((2 * length * c.c1) % 1 == 0 and (length**2 * c.c1) % 1 == 0 for c in channels)
