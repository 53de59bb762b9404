"""The detector of an entry in a sweep: ours by a short name, or a user's by its class path."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.checks import check_choice
from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.evaluation.class_paths import imported
from unfolded_jpnce.link.channel import Channel
from unfolded_jpnce.link.qam import map_bits
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.receiver.detectors.base import Detector
from unfolded_jpnce.receiver.result import Detection

OAMP = "oamp"
DETECTORS = {
    "mmse": "unfolded_jpnce.MMSEDetector",
    "ep": "unfolded_jpnce.EPDetector",
    "message_passing": "unfolded_jpnce.MessagePassingDetector",
    "mrc": "unfolded_jpnce.MRCDetector",
    OAMP: "unfolded_jpnce.OAMPDetector",
}


@dataclass(frozen=True)
class DetectorEntry:
    """``class_path`` is the short name, if the detector has one."""

    class_path: str
    init_args: dict[str, Any]

    @classmethod
    def parse(cls, entry: object) -> "DetectorEntry":
        settings = dict(entry) if isinstance(entry, Mapping) else {"class_path": entry}
        for key in settings:
            check_choice("a key of a detector", key, ("class_path", "init_args"))
        path, arguments = settings.get("class_path"), settings.get("init_args") or {}
        if not isinstance(path, str) or path not in DETECTORS and "." not in path:
            raise ValueError(f"detector must be one of {', '.join(DETECTORS)}, or module.Class; got {path!r}")
        if not isinstance(arguments, dict):
            raise TypeError(f"init_args of the detector {path} must be 'key: value' pairs, got {arguments!r}")
        return cls({value: key for key, value in DETECTORS.items()}.get(path, path), arguments)

    def factory(self) -> Callable[..., Any]:
        return imported(DETECTORS.get(self.class_path, self.class_path))

    def build(self, link: Link, device: torch.device, code: LDPCCode | None = None) -> nn.Module:
        factory = self.factory()
        offered = {"frame": link.frame, "num_antennas": link.num_antennas}
        if not (isinstance(factory, type) and issubclass(factory, Detector) and _takes_any(factory)):
            named = inspect.signature(factory).parameters
            offered = {name: value for name, value in offered.items() if name in named}
        try:
            built = factory(**{**offered, **({} if code is None else {"code": code}), **self.init_args})
        except (TypeError, ValueError) as error:
            raise ValueError(f"cannot build the detector {self.class_path}: {error}") from None
        if not callable(built):
            raise TypeError(
                f"{self.class_path} cannot be called; a detector needs "
                "__call__(received, channel, noise_variance)"
            )
        return (built if isinstance(built, Detector) else OwnDetector(built, link)).to(device)


def _takes_any(factory: Callable[..., Any]) -> bool:
    return any(own.kind is own.VAR_KEYWORD for own in inspect.signature(factory).parameters.values())


class OwnDetector(nn.Module):
    """A user's detector, which may return LLRs alone."""

    def __init__(self, detector: Callable[[Tensor, Channel, Tensor], object], link: Link) -> None:
        super().__init__()
        self.detector, self.link, self.num_antennas = detector, link, link.num_antennas

    def forward(self, received: Tensor, channel: Channel, noise_variance: Tensor | float) -> Detection:
        noise = torch.as_tensor(noise_variance).to(received.real).expand(received.shape[:-1])
        # Copies, so that a detector which works in place cannot spoil the frames of the next.
        found = self.detector(received.clone(), channel.to(copy=True), noise.clone())
        name, frame = type(self.detector).__name__, self.link.frames[0]
        llr = found.llr if isinstance(found, Detection) else found
        if not isinstance(llr, Tensor) or not llr.is_floating_point():
            kind = f"tensor of {llr.dtype}" if isinstance(llr, Tensor) else type(llr).__name__
            raise TypeError(
                f"{name} returned a {kind}; a detector must return a Detection, or a real tensor with "
                "log P(1)/P(0) of each bit"
            )
        shape = *received.shape[: -1 - (self.num_antennas > 1)], *self.link.stream_axis, frame.num_bits
        if llr.shape != shape:
            raise ValueError(f"{name} returned LLRs of shape {tuple(llr.shape)}, not {shape}")
        if isinstance(found, Detection):
            return found
        # A NaN says nothing of its bit.
        llr = llr.to(received.real).nan_to_num()
        bits = (llr > 0).to(torch.uint8)
        symbols = map_bits(bits, frame.qam_order, received.dtype)
        return Detection(symbols, symbols, bits, llr, has_streams=self.link.has_streams)
