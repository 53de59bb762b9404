"""How a trial begins, and how fast it anneals. ``Start`` and ``Schedule`` keep their released names."""

import math
from dataclasses import dataclass, field, replace

from torch import Tensor

# One for all frames, or one each ``(B, 1)``.
Value = float | Tensor


@dataclass(frozen=True)
class PriorPace:
    """Factors on the usual steps of a diffuse channel's profile and spectrum, and on its power."""

    profile: Value = 1.0
    spectrum: Value = 1.0
    gain: Value = 1.0


@dataclass(frozen=True)
class IterationValues:
    """What one iteration does with the solution of its Gaussian model. The defaults are full steps.

    Attributes:
        mean_damping: With ``variance_damping``, the share of each step that the sites take.
        variance_floor: The least ratio of a symbol's posterior variance to its cavity's.
        noise_rate: With ``phase_noise_rate``, the share of a full step that each variance takes.
        noise_bias: With ``phase_noise_bias``, the multiple of its estimate that each is drawn to.
    """

    mean_damping: Value = 1.0
    variance_damping: Value = 1.0
    variance_floor: Value = 0.0
    noise_rate: Value = 1.0
    noise_bias: Value = 1.0
    phase_noise_rate: Value = 1.0
    phase_noise_bias: Value = 1.0
    prior: PriorPace = field(default_factory=PriorPace)


@dataclass(frozen=True)
class Schedule:
    """The same values in every iteration, but for a variance floor that falls.

    Attributes:
        rounds: The most iterations.
        damping: The share of each step that the sites take.
        softness: The first variance floor.
        soft_rounds: The iterations over which that falls to 0, unless the symbols lock sooner.
        noise_rate: The share of a full step that the noise level takes.
        noise_bias: The noise level is drawn to this multiple of its estimate.
    """

    rounds: int
    damping: float
    softness: float
    soft_rounds: int
    noise_rate: float = 0.5
    noise_bias: float = 1.0

    def within(self, rounds: int) -> "Schedule":
        """The same annealing, hurried if it takes more iterations than this."""
        share = min(1, rounds / self.rounds)
        return replace(self, rounds=min(rounds, self.rounds), soft_rounds=math.ceil(share * self.soft_rounds))

    def halved(self) -> "Schedule":
        return self.within(max(1, self.rounds // 2))

    def values(self, variance_floor: Tensor) -> IterationValues:
        # While symbols are unknown, a learned σ² takes half steps.
        rates = self.noise_rate, self.noise_bias, 0.5
        return IterationValues(self.damping, self.damping, variance_floor, *rates)


@dataclass(frozen=True)
class Start:
    """The initialisation of one trial.

    Attributes:
        noise_share: The share of what the pilots leave over that is first taken for noise.
        profile_fall: How far a diffuse channel's first delay profile falls over its range [nepers].
        learning: The share of their usual steps that its profile and spectrum take. In a fade a prior
            learns the symbols' errors, so some trials hold it still.
        num_paths: Begin with this many of the pilots' best matches; ``None`` is those with evidence.
        relief: How far below the estimator's threshold a new path is still taken [nats].
        resume: Begin with the best channel so far in place of the pilots' one.
        after_search: End with a tree search, and these iterations from what it finds.
    """

    schedule: Schedule
    noise_share: float = 0.4
    profile_fall: float = 6.0
    learning: float = 1.0
    num_paths: int | None = None
    relief: float = 2.5
    resume: bool = False
    after_search: Schedule | None = None

    @property
    def is_learnable(self) -> bool:
        """Whether a learned schedule sets its values. It anneals faster than a tree search can bear."""
        return self.after_search is None

    def halved(self) -> "Start":
        finish = self.after_search and self.after_search.halved()
        return replace(self, schedule=self.schedule.halved(), after_search=finish)


@dataclass(frozen=True)
class FromUnfolded(Start):
    """Begins with the symbols that :class:`UnfoldedReceiver` finds, on the links that suit that.

    A learned schedule leaves it as it is. Its values are trained for symbols that begin unknown.
    """

    @property
    def is_learnable(self) -> bool:
        return False

    def halved(self) -> Start:
        return self


@dataclass(frozen=True)
class AsSpecular(Start):
    """A retry with specular paths, where the best trial's channel is diffuse."""


@dataclass(frozen=True)
class AsDiffuse(Start):
    """A retry with a diffuse channel, whichever the best trial's is."""
