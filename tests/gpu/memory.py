"""A call's working memory, as a share of the limit that its model was given."""

from functools import partial

import torch

import unfolded_jpnce as uj
from tests.gpu.cases import ESTIMATIONS, LONG_SOUNDING, RECEPTIONS, SPREAD, Estimation, joint_receiver
from tests.receiver.unfolded.links import unfolded_for
from unfolded_jpnce._core.batching import tensors_in
from unfolded_jpnce.benchmark.counts import peak_bytes

BRIEF = {name: {"max_iterations": 3} for name in ESTIMATIONS if name.startswith(("classical", "o"))}
# Without stops, the error bars are worked out for every slot.
EVERY_SLOT = partial(uj.FastJPNCE, tolerance=0, max_iterations=1, spread=False)
ESTIMATORS = ESTIMATIONS | {
    "fast, every slot": Estimation(EVERY_SLOT, 0, uj.Link(channel=SPREAD)),
    "fast, every slot, long": Estimation(EVERY_SLOT, 0, LONG_SOUNDING),
    "fast, every slot, antennas": Estimation(EVERY_SLOT, 0, uj.Link(num_antennas=4)),
    "fast, most slots": Estimation(partial(EVERY_SLOT, max_paths=32), 0, uj.Link(channel=SPREAD)),
}
JOINT = ("joint", "joint, spread", "joint, long", "joint, antennas")
MODELS = (*ESTIMATORS, *JOINT, "unfolded receiver", "unfolded receiver, ofdm", "unfolded receiver, streams")


def share_of_limit(name, device, limit):
    """On frames that would pass the limit if each sample took 1 KiB. The result does not count."""
    case = (ESTIMATORS | RECEPTIONS)[name]
    sent, known, results = case.sent.to(device, torch.complex64), (), []
    if name in ESTIMATORS:
        model, known = case.estimator(device, memory_limit=limit, **BRIEF.get(name, {})), (sent.reference,)
    elif name in JOINT:
        model = joint_receiver(case.link, device, memory_limit=limit, rounds=1, max_passes=1)
    else:
        model = unfolded_for(case.link, code=case.code, memory_limit=limit, num_layers=4).to(device)
    model(sent.received[:1], *known)
    many = sent.received[torch.arange(limit // (1024 * sent.received[0].numel()) + 1) % len(sent.received)]
    peak = peak_bytes(lambda: results.append(model(many, *known)), many.device)
    return (peak - sum(part.nbytes for part in tensors_in(results[0]))) / limit
