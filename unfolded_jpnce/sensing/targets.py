"""The result that a radar returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from unfolded_jpnce._core.batching import map_tensors, tensor_members
from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.summarised import Facts, extent, has_values, layout, share
from unfolded_jpnce.estimators.estimate import Status, status_counts
from unfolded_jpnce.link.units import Units
from unfolded_jpnce.sensing.bound import HasPaths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FLAGS = ("overflow", "structured_residual", "at_edge", "ambiguous")


class Motion(NamedTuple):
    ranges: Tensor
    speeds: Tensor
    range_std: Tensor
    speed_std: Tensor


@dataclass(frozen=True, kw_only=True, repr=False)
class Targets(Movable):
    """What a :class:`Radar` found in each burst ``...``: up to K targets, strongest first.

    A slot beyond ``num_targets`` has the gain 0 and NaN elsewhere. An error bar that is not known is NaN.

    Attributes:
        num_targets: ``(...)``.
        gains: Complex, at the first frame's first sample ``(..., K)``.
        delays: With ``delay_std``, ``(..., K)`` [samples].
        dopplers: With ``doppler_std``, ``(..., K)`` [subcarrier spacings]. Another radio's phase noise moves
            all of them alike, and their error bars include that.
        noise_variance: For each complex sample, in the units of ``received`` ``(...)``.
        phase_noise_variance: σ², given or estimated ``(...)`` [rad² a sample]; NaN if no echo shows it.
        phase: The oscillator's track, from 0 ``(..., T, N)`` [rad].
        num_frames: Those that were used ``(...)``. Silent, non-finite and unreliable ones are left out.
        status: Codes of :class:`Status` ``(...)``.
        overflow: There are more scatterers than ``max_targets``, or than the burst resolves ``(...)``. These
            are the strongest, and their error bars are too small.
        structured_residual: Echoes are left ``(...)``: beyond the ranges, or of another pulse.
            Some of the targets may then be false.
        at_edge: A target lies beyond the ranges, where it may stand for one that is farther still ``(...)``.
        ambiguous: What was sent cannot tell two places apart ``(...)``, so a target may be at the wrong one.
        map_before: Power over noise by delay and Doppler, with the phase noise in it ``(..., D, V)``.
        map_after: The same once the phase is removed, if the radar does that.
        map_extent: The maps' last delay and last Doppler. They begin at 0 and at minus that.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame, units = uj.design_frame(128, 16, 1), uj.Units(15.36e6, 128, 28e9)
        >>> scene = uj.Scene.in_metres(frame, units, ranges=[40, 95], speeds=[30, -90], gains_db=[0, -10])
        >>> echoes = scene.simulate(1, 20, generator=torch.Generator().manual_seed(0))
        >>> targets = uj.Radar(frame, 16, 1)(echoes.received[0], echoes.sent[0])
        >>> targets.in_metres(units).ranges[: targets.num_targets].round()
        tensor([40., 95.])
    """

    num_targets: Tensor
    gains: Tensor
    delays: Tensor
    dopplers: Tensor
    delay_std: Tensor
    doppler_std: Tensor
    noise_variance: Tensor
    phase_noise_variance: Tensor
    phase: Tensor
    num_frames: Tensor
    status: Tensor
    overflow: Tensor
    structured_residual: Tensor
    at_edge: Tensor
    ambiguous: Tensor
    map_before: Tensor
    map_after: Tensor | None
    map_extent: tuple[float, float]

    def members(self) -> dict[str, Tensor]:
        """The tensors under their names."""
        return tensor_members(self)

    def in_metres(self, units: Units, two_way: bool = True) -> Motion:
        """``ranges`` [m], ``speeds`` of approach [m/s], ``range_std`` and ``speed_std``, each ``(..., K)``.

        Args:
            two_way: The echo went there and back. Otherwise they are the length of its path, and how fast
                that shrinks.
        """
        check_units(units, self.phase.shape[-1])
        ranges, range_std = (units.range_from_delay(part, two_way) for part in (self.delays, self.delay_std))
        speeds, speed_std = (
            units.speed_from_doppler(part, two_way) for part in (self.dopplers, self.doppler_std)
        )
        return Motion(ranges, speeds, range_std, speed_std)

    def plot(
        self,
        index: int | Sequence[int] | None = None,
        *,
        units: Units | None = None,
        two_way: bool = True,
        truth: HasPaths | None = None,
        figure: "Figure | None" = None,
    ) -> "Figure":
        """Draw one burst's delay-Doppler map before and after the phase is removed, with the targets on it.

        Args:
            index: The burst's place in the batch; by default the first.
            units: With ``two_way``, for axes in metres, and in m/s if it has a carrier.
            truth: The :class:`Echoes` of these bursts, to mark the true targets.
            figure: The matplotlib figure to draw in; by default a new one of pyplot's.
        """
        from unfolded_jpnce.link.pictures import place_in_batch
        from unfolded_jpnce.sensing.pictures import Shown, targets_figure

        place, batch, marks = place_in_batch(index, self.status.shape), tuple(self.status.shape), None
        if units is not None:
            check_units(units, self.phase.shape[-1])
        if truth is not None:
            if (shape := tuple(truth.delays.shape[:-1])) != batch:
                raise ValueError(f"truth describes bursts of shape {shape}, not {batch}")
            marks = truth.delays[place].detach().cpu(), truth.dopplers[place].detach().cpu()
        own = map_tensors(lambda part: part[place].cpu(), self)
        maps = {"With the phase noise": own.map_before}
        maps |= {} if own.map_after is None else {"With the phase removed": own.map_after}
        found = own.delays[: own.num_targets], own.dopplers[: own.num_targets]
        figure = targets_figure(Shown(maps, own.map_extent, found, marks), units, two_way, figure)
        remarks = [Status(int(own.status)).name, *(name for name in FLAGS if getattr(own, name))]
        figure.suptitle(
            f"{' '.join(['Burst', *map(str, place)])}: {len(found[0])} found, {', '.join(remarks)}"
        )
        return figure

    def _facts(self) -> Facts:
        facts: Facts = {"delays": layout(self.delays)}
        if not has_values(self.status):
            return facts
        if (usable := self.status < Status.NO_SIGNAL).any():
            facts["num_targets"] = extent(self.num_targets[usable], ".0f")
            facts["num_frames"] = f"{extent(self.num_frames[usable], '.0f')} of {self.phase.shape[-2]}"
            for name in ("noise_variance", "phase_noise_variance"):
                if (known := getattr(self, name).isfinite()).any():
                    facts[name] = extent(getattr(self, name)[known])
        raised = {name: share(getattr(self, name)) for name in FLAGS if getattr(self, name).any()}
        return {**facts, "status": status_counts(self.status), **raised}


def check_units(units: Units, length: int) -> None:
    if not isinstance(units, Units):
        raise TypeError(f"units must be a Units, got {type(units).__name__}")
    if units.num_subcarriers != length:
        raise ValueError(
            f"units has num_subcarriers={units.num_subcarriers}, but a frame has {length} samples"
        )
