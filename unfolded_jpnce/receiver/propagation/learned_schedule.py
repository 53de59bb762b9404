"""The receiver, unfolded: each iteration's damping, variance floor and learning rates as parameters."""

import math
from dataclasses import dataclass, replace
from importlib import resources
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.batching import choose
from unfolded_jpnce._core.checks import check_integer
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce._core.weights_file import check_weights_fit, read_weights, write_weights
from unfolded_jpnce.layers.control import MAX_HIDDEN_SIZE, Control, Knob
from unfolded_jpnce.receiver.beliefs import Gaussian, level_spacing, on_constellation
from unfolded_jpnce.receiver.layout import Layout
from unfolded_jpnce.receiver.propagation.annealing import mean_variance
from unfolded_jpnce.receiver.propagation.gaussian_model import Solution
from unfolded_jpnce.receiver.propagation.local_correction import LocalCorrection, SymbolView
from unfolded_jpnce.receiver.propagation.schedule import IterationValues, PriorPace, Schedule
from unfolded_jpnce.receiver.propagation.state import State

_KNOBS = (
    Knob("mean_damping", 1.0, factor=True),
    Knob("variance_damping", 1.0, factor=True),
    Knob("variance_floor", 0.6),
    Knob("cavity_width", 1.5, factor=True),
    Knob("posterior_width", 1.5, factor=True),
    Knob("symbol_gain", 0.5, factor=True),
    Knob("symbol_momentum", 1.0),
    Knob("symbol_pull", 0.6),
    Knob("noise_rate", 1.2, factor=True),
    Knob("noise_bias", 2.0, factor=True),
    Knob("phase_noise_rate", 1.5, factor=True),
    Knob("phase_noise_bias", 1.5, factor=True),
    Knob("profile_rate", 1.5, factor=True),
    Knob("spectrum_rate", 2.5, factor=True),
    Knob("prior_gain", 0.6, factor=True),
)
_START_KNOBS = (Knob("first_noise", 3.0, factor=True),)
# One set of values for each iteration of the first trial. Longer trials pass through them more slowly.
_STAGES = 7
# A gradient through more iterations says too little to learn from. Longer trials are said to be this long.
LONGEST_TRAINED_TRIAL = 12
_NUM_TRIAL_FEATURES, _NUM_FEATURES = 5, 16
KIND = "schedule"


@dataclass(frozen=True)
class TrialKind:
    """What is known of a trial before it begins.

    Attributes:
        prior_learning: The share of its usual steps that the channel's prior takes; ``None`` for paths.
    """

    schedule: Schedule
    qam_order: int
    pilot_share: float
    shares_variance: bool
    prior_learning: float | None

    def features(self) -> tuple[float, ...]:
        return (
            math.log(min(1, self.schedule.rounds / LONGEST_TRAINED_TRIAL)) * 1.5,
            min(max(math.log2(self.qam_order), 2), 6) / 2 - 2,
            3 * self.pilot_share - 1,
            self.shares_variance - 0.5,
            2 * (self.prior_learning is None),
        )


@dataclass(frozen=True)
class Situation:
    """What an iteration knows once its Gaussian model is solved. Tensors are ``(B, 1)``.

    Attributes:
        noise: The noise level over the data's power.
        noise_change: The noise level that this iteration found, over the one it assumed.
        noise_freedom: The share of the frame that is left to the noise.
    """

    index: int
    last: State[Any]
    symbols: SymbolView
    noise: Tensor
    noise_change: Tensor
    noise_freedom: Tensor

    @classmethod
    def of(cls, index: int, layout: Layout, last: State[Any], taps: Tensor, found: Solution) -> "Situation":
        (_, antennas, length), taps, noise = last.received.shape, taps.detach(), last.link.noise_variance
        posterior = on_constellation(found.cavity, layout.frame.qam_order, last.prior_llr)
        echoes = layout.matched(taps, layout.echoes(taps, layout.pilots))
        exposure = echoes / (layout.amplitude**2 * power(taps).sum((1, 2)).mean(-1, keepdim=True))
        symbols = SymbolView(last.sites, found.cavity, posterior, last.cavity.mean, exposure)
        # The schedule was trained on one antenna, so it is shown the one that would combine to as much.
        level, freedom = noise / (antennas * layout.data_power), found.noise_freedom / (2 * length)
        return cls(index, last, symbols, level, found.noise_variance / noise, freedom - (antennas - 1))


@dataclass(frozen=True, kw_only=True)
class LearnedValues(IterationValues):
    """With the values of :meth:`widened`, which a fixed schedule lacks."""

    cavity_width: Tensor
    posterior_width: Tensor
    symbol_gain: Tensor
    symbol_momentum: Tensor
    symbol_pull: Tensor

    def widened(
        self, last: State[Any], cavity: Gaussian, posterior: Gaussian, settled: Tensor, order: int
    ) -> tuple[Tensor, tuple[Gaussian, Gaussian]]:
        """The symbols to linearise at, and the cavity and the posterior to make the sites from."""
        wider = replace(cavity, variance=cavity.variance * self.cavity_width)
        soft = on_constellation(wider, order, last.prior_llr)
        soft = replace(soft, variance=soft.variance * self.posterior_width)
        symbols = self.symbol_gain * soft.mean + self.symbol_momentum * (soft.mean - last.symbols)
        symbols = symbols + self.symbol_pull * (cavity.mean - soft.mean)
        matched = choose(settled, cavity, wider), choose(settled, posterior, soft)
        return choose(settled, posterior.mean, symbols), matched


class LearnedSchedule(Summarised, nn.Module):
    """Corrects a fixed schedule iteration by iteration, so that half as many suffice.

    Each value is a learned offset for the iteration, plus the output of a small network on how the
    frame is doing. A second network corrects each symbol's cavity. Untrained, it changes nothing.

    It is not called by itself: give it to a :class:`JointReceiver`, for frames ``(..., N)`` of any N.

    Args:
        hidden_size: Width of the networks; 0 leaves them out.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
        >>> receiver = uj.JointReceiver(uj.Frame(), 12, 3, schedule=uj.LearnedSchedule.pretrained())
        >>> torch.equal(receiver(sent.received).bits, sent.bits)
        True
    """

    def __init__(self, hidden_size: int = 32) -> None:
        super().__init__()
        self.hidden_size = check_integer("hidden_size", hidden_size, 0, MAX_HIDDEN_SIZE)
        self.by_stage = nn.Parameter(torch.zeros(_STAGES, len(_KNOBS)))
        self.control = Control(_KNOBS, _NUM_FEATURES, hidden_size)
        self.start = Control(_START_KNOBS, _NUM_TRIAL_FEATURES, hidden_size // 4)
        self.correction = LocalCorrection(_NUM_FEATURES, hidden_size)

    def first_noise(self, run: TrialKind, noise_variance: Tensor) -> Tensor:
        """The noise level ``(B, 1)`` to begin with, in place of the initialisation's own."""
        features = torch.stack([torch.full_like(noise_variance, value) for value in run.features()])
        return noise_variance * self.start(features)[0]

    def forward(self, run: TrialKind, now: Situation) -> tuple[LearnedValues, Gaussian]:
        """The iteration's values, and the corrected cavity."""
        schedule = run.schedule
        place = (_STAGES - 1) * now.index / max(1, schedule.rounds - 1, schedule.soft_rounds - 1)
        stage = min(int(place), _STAGES - 2)
        offsets = self.by_stage[stage].lerp(self.by_stage[stage + 1], place - stage)
        # The features only steer. A gradient through them would loop back on every iteration, and explode.
        features = _features(run, now, place / (_STAGES - 1)).detach().nan_to_num(0, 0, 0)
        knobs = dict(zip((knob.name for knob in _KNOBS), self.control(features, offsets), strict=True))
        fixed = schedule.values(now.last.variance_floor)
        values = LearnedValues(
            mean_damping=fixed.mean_damping * knobs["mean_damping"],
            # Beyond a full step a variance could turn negative, so the factor acts on what is left.
            variance_damping=1 - (1 - fixed.variance_damping) ** knobs["variance_damping"],
            variance_floor=fixed.variance_floor + knobs["variance_floor"],
            noise_rate=fixed.noise_rate * knobs["noise_rate"],
            noise_bias=fixed.noise_bias * knobs["noise_bias"],
            phase_noise_rate=fixed.phase_noise_rate * knobs["phase_noise_rate"],
            phase_noise_bias=knobs["phase_noise_bias"],
            prior=PriorPace(knobs["profile_rate"], knobs["spectrum_rate"], knobs["prior_gain"]),
            cavity_width=knobs["cavity_width"],
            posterior_width=knobs["posterior_width"],
            symbol_gain=knobs["symbol_gain"],
            symbol_momentum=knobs["symbol_momentum"],
            symbol_pull=knobs["symbol_pull"],
        )
        return values, self.correction(now.symbols, features)

    @classmethod
    def pretrained(cls) -> "LearnedSchedule":
        """The shipped schedule."""
        with resources.as_file(resources.files("unfolded_jpnce") / "pretrained/schedule.safetensors") as path:
            return cls.load(path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "LearnedSchedule":
        """Read a ``.safetensors`` file or a training checkpoint, running no code from it."""
        stored = read_weights(path, KIND)
        try:
            schedule = cls(**stored.settings)
        except (TypeError, ValueError) as error:
            raise ValueError(f"cannot build the schedule of {path}: {error}") from None
        shape = f"a schedule of hidden size {schedule.hidden_size}"
        check_weights_fit(path, stored.weights, schedule.state_dict(), shape)
        schedule.load_state_dict(stored.weights, assign=True)
        return schedule.requires_grad_(False).eval()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the settings and weights as ``.safetensors``, atomically."""
        write_weights(path, self.settings(), self.state_dict(), KIND)

    def settings(self) -> dict[str, Any]:
        """The constructor arguments that rebuild this schedule."""
        return {"hidden_size": self.hidden_size}

    def _facts(self) -> Facts:
        return self.settings()


def _features(trial: TrialKind, now: Situation, progress: float) -> Tensor:
    """``(_NUM_FEATURES, B, 1)``, each about ±1. Saved weights depend on all of these numbers."""
    unsure = (mean_variance(now.symbols.posterior, trial.qam_order).unsqueeze(-1) + 1e-3).log()
    variance = now.symbols.cavity.variance.mean(-1, keepdim=True) / level_spacing(trial.qam_order) ** 2
    of_frame = (
        unsure / 1.5 + 2,
        (unsure - (now.last.mean_variance.unsqueeze(-1) + 1e-3).log()).clamp_min(-1) * 2,
        (variance + 1e-2).log() + 1.5,
        5 * now.symbols.scatter.mean(-1, keepdim=True).log().clamp(-0.5, 0.5),
        (now.noise * trial.qam_order).clamp(1e-2, 1e2).log(),
        2 * now.noise_change.log().clamp(-1, 1),
        4 * now.noise_freedom - 2,
        3 * now.last.variance_floor.clamp_min(0) - 1,
    )
    of_trial = (
        3 * progress - 1.5,
        2 / (1 + now.index) - 0.5,
        (trial.prior_learning or 0) - 0.5,
        *trial.features(),
    )
    return torch.stack((*of_frame, *(torch.full_like(unsure, value) for value in of_trial)))
