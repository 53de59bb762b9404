"""The receiver's weights as a file, and the links that they were trained on."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple, dataclass, fields
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from unfolded_jpnce._core.checks import check_number
from unfolded_jpnce._core.weights_file import check_weights_fit, header, read_weights, write_weights
from unfolded_jpnce.receiver.unfolded.layer import Layer

KIND, SHIPPED = "receiver", "default"
# "Far" for each quantity, as a factor.
_FAR_SHORTER, _FAR_LONGER, _FAR_WIDER, _FAR_PHASE_NOISE = 1.3, 8, 1.5, 4


@dataclass(frozen=True)
class Coverage:
    """The extremes of a set of links.

    Attributes:
        cells_per_sample: The delay-Doppler cells of the ranges, over the samples of a frame.
        drift: σ² times those samples [rad²].
    """

    fewest_subcarriers: int
    most_subcarriers: int
    cells_per_sample: float
    drift: float
    qam_order: int
    num_antennas: int
    num_streams: int

    def __post_init__(self) -> None:
        for field in fields(self):
            check_number(field.name, getattr(self, field.name), 0)

    @classmethod
    def of_all(cls, links: Sequence["Coverage"]) -> "Coverage":
        fewest, *others = zip(*map(astuple, links), strict=True)
        return cls(min(fewest), *map(max, others))

    def against(self, used: "Coverage") -> Iterator[str]:
        """The ways in which a link lies far outside, each as the end of "trained ..."."""
        size, sizes = used.most_subcarriers, f"{self.fewest_subcarriers} to {self.most_subcarriers}"
        if _FAR_SHORTER * size < self.fewest_subcarriers:
            yield f"on frames of {sizes} samples, but these have {size} (JointReceiver suits short frames)"
        if size > _FAR_LONGER * self.most_subcarriers:
            yield f"on frames of {sizes} samples, but these have {size}"
        if used.cells_per_sample > _FAR_WIDER * self.cells_per_sample:
            yield (
                f"on ranges of up to {self.cells_per_sample:.2f} delay-Doppler cells a sample, but these "
                f"have {used.cells_per_sample:.2f} (JointReceiver suits a few paths in wide ranges)"
            )
        if used.drift > _FAR_PHASE_NOISE * self.drift:
            yield f"on a phase drift of up to {self.drift:.2g} rad² a frame, but it is {used.drift:.2g}"
        for name in ("qam_order", "num_antennas", "num_streams"):
            if getattr(used, name) > getattr(self, name):
                yield f"up to {name}={getattr(self, name)}, but it is {getattr(used, name)}"


def weights_header(layer: Layer, trained_for: Coverage | None) -> dict[str, Any]:
    return header({"hidden_size": layer.hidden_size}, KIND, trained_for and asdict(trained_for))


def save_layer(path: str | PathLike[str], layer: Layer, trained_for: Coverage | None) -> None:
    about = weights_header(layer, trained_for)
    write_weights(path, about["settings"], layer.state_dict(), KIND, about["trained_for"])


def load_layer(source: str | PathLike[str]) -> tuple[Layer, Coverage | None]:
    """Frozen, from the shipped weights, a ``.safetensors`` file or a checkpoint. No code is run from it."""
    if source == SHIPPED:
        with resources.as_file(resources.files("unfolded_jpnce") / "pretrained/receiver.safetensors") as path:
            return load_layer(path)
    if not isinstance(source, str | PathLike) or not Path(source).is_file():
        raise FileNotFoundError(f"weights must be {SHIPPED!r} or a weights file; there is none at {source}")
    stored = read_weights(source, KIND)
    try:
        with torch.random.fork_rng(devices=[]):
            layer = Layer(**stored.settings)
        trained_for = Coverage(**stored.trained_for) if stored.trained_for else None
    except (TypeError, ValueError) as error:
        raise ValueError(f"cannot build the receiver of {source}: {error}") from None
    check_weights_fit(
        source, stored.weights, layer.state_dict(), f"a receiver of hidden size {layer.hidden_size}"
    )
    layer.load_state_dict(stored.weights, assign=True)
    return layer.requires_grad_(False).eval(), trained_for
