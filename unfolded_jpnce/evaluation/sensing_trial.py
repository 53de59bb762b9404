"""One chunk of bursts at one point, run through every radar."""

from dataclasses import fields
from typing import Any

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from unfolded_jpnce._core.checks import check_choice, check_integer
from unfolded_jpnce.estimators.estimate import Status
from unfolded_jpnce.evaluation.experiment import Experiment, Point
from unfolded_jpnce.evaluation.methods import BOUND, Method
from unfolded_jpnce.evaluation.scoring import Record
from unfolded_jpnce.evaluation.tally import Tally
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.sensing.scene import Echoes, Scene
from unfolded_jpnce.sensing.targets import Targets

# A found target stands for a true one within this distance [cells].
_GATE = 0.7
_SCORED, _FROM_LINK = "scored", ("frame", "oscillator")
_TOLD_OF_SCENE = ("own_oscillator", "pulse", "lags", "rolloff", "frame_gap")


class SensingTrials:
    """The link gives the frame and the oscillator, and its channel only the ranges that the radars search."""

    received_gains_db = (0.0,)

    def __init__(self, experiment: Experiment, link: Link, device: torch.device) -> None:
        self.experiment, self.link, self.device = experiment, link, device
        if link.num_antennas > 1 or link.frequency_offset or link.phase_noise_at != "receiver":
            raise ValueError("metric: targets takes no num_antennas, frequency_offset or phase_noise_at")
        settings = dict(experiment.scene or {})
        for key in settings:
            names = (field.name for field in fields(Scene) if field.name not in _FROM_LINK)
            check_choice("a key of scene", key, (*names, _SCORED))
        if not {"delays", "dopplers"} <= settings.keys():
            raise ValueError("metric: targets needs a scene with delays and dopplers; see configs/radar.yaml")
        scored, self.methods = settings.pop(_SCORED, None), experiment.methods(link)
        self.links = [experiment.link_of(method, link) for method in self.methods]
        self.scenes = [Scene(own.only_frame, oscillator=own.oscillator, **settings) for own in self.links]
        self.scored = _checked_scored(self.scenes[0], scored, link)
        self.built = {
            (method.name, variance): self._build(method, scene, variance)
            for method, scene in zip(self.methods, self.scenes, strict=True)
            for variance in {point.phase_noise_variance for point in experiment.points}
        }

    def _build(self, method: Method, scene: Scene, variance: float) -> Any:
        if method.class_path == BOUND:
            return None
        if scene.oscillator is not None:
            variance += scene.oscillator.wiener_variance(scene.frame.num_subcarriers)
        ranges = {"max_delay": self.link.channel.max_delay, "max_doppler": self.link.channel.max_doppler}
        told = {name: getattr(scene, name) for name in ("frame", *_TOLD_OF_SCENE)}
        return method.build(told | ranges, variance, self.device)

    @torch.no_grad()
    def run(self, point: Point, chunk: int) -> Record:
        """Every waveform meets the same angles, phase noise and noise."""
        variance, scores = point.phase_noise_variance, {}
        drawn: dict[int, Echoes] = {}
        for method, link, scene in zip(self.methods, self.links, self.scenes, strict=True):
            echoes = drawn[id(link)] = drawn.get(id(link)) or self._echoes(scene, point, chunk)
            if method.class_path == BOUND:
                bounds = torch.stack(scene.bound(echoes, variance * (method.phase_noise != "ignored")), -1)
                tallies, failed = _rmse(bounds[:, self.scored].cpu(), len(self.scored)), 0
            else:
                # Copies, so that a radar which works in place cannot spoil the bursts of the next.
                found = self.built[method.name, variance](echoes.received.clone(), echoes.sent.clone())
                failed = int((found.status >= Status.NO_SIGNAL).sum()) if isinstance(found, Targets) else 0
                tallies = self._tallies(scene, found, echoes.cpu())
            scores[method.name] = {"failed": failed, "tallies": {k: list(v) for k, v in tallies.items()}}
        return {"scores": scores}

    def _echoes(self, scene: Scene, point: Point, chunk: int) -> Echoes:
        experiment, levels = self.experiment, (point.snr_db, point.phase_noise_variance)
        count, generator = experiment.chunk_size(chunk), experiment.generator(point, chunk)
        return scene.simulate(count, *levels, generator=generator, dtype=experiment.dtype).to(self.device)

    def _tallies(self, scene: Scene, found: Any, echoes: Echoes) -> dict[str, Tally]:
        if not all(
            isinstance(getattr(found, name, None), Tensor) for name in ("num_targets", "delays", "dopplers")
        ):
            raise TypeError(
                f"a radar must return num_targets, delays and dopplers; got a {type(found).__name__}"
            )
        truth, places = (
            torch.stack((own.delays, own.dopplers), -1).double().cpu() for own in (echoes, found)
        )
        cell, counts = truth.new_tensor([1, scene.doppler_cell]), found.num_targets.cpu()
        errors, is_found = torch.zeros_like(truth), torch.zeros_like(truth[..., 0], dtype=torch.bool)
        for burst, count in enumerate(counts.tolist()):
            offsets = places[burst, :count] - truth[burst].unsqueeze(1)
            distances = (offsets / cell).norm(dim=-1).nan_to_num(_GATE).clamp_max(_GATE)
            true, matched = linear_sum_assignment(distances.numpy())
            is_found[burst, true] = distances[true, matched] < _GATE
            errors[burst, true] = offsets[true, matched].where(is_found[burst, true, None], 0)
        hits = is_found[:, self.scored].sum(-1)
        return {
            "detection": Tally.of(hits, len(self.scored)),
            "false_targets": Tally.of(counts - is_found.sum(-1), 1),
            **_rmse(errors[:, self.scored], hits),
        }


def _rmse(errors: Tensor, counts: Tensor | int) -> dict[str, Tally]:
    """Their squares, from ``(B, K, 2)``. A delay that is whole has no bound, and counts as exact."""
    delays, dopplers = errors.double().nan_to_num().square().sum(1).unbind(-1)
    return {"delay_rmse": Tally.of(delays, counts), "doppler_rmse": Tally.of(dopplers, counts)}


def _checked_scored(scene: Scene, scored: object, link: Link) -> list[int]:
    if not scene.delays:
        raise ValueError("the scene holds no target; for noise alone, give one a gain of -200 dB")
    listed = range(len(scene.delays)) if scored is None else scored if isinstance(scored, list) else [scored]
    places = [
        *dict.fromkeys(check_integer("each of scored", place, 0, len(scene.delays) - 1) for place in listed)
    ]
    if not places:
        raise ValueError("scored is empty; give at least one target's place, or remove the key")
    for place in places:
        if (
            scene.delays[place] > link.channel.max_delay
            or abs(scene.dopplers[place]) > link.channel.max_doppler
        ):
            raise ValueError(
                f"target {place} lies beyond the ranges that the radars search; raise channel.max_delay from "
                f"{link.channel.max_delay:g}, or channel.max_doppler from {link.channel.max_doppler:g}"
            )
    return places
