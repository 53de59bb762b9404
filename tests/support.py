import math
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import torch

import unfolded_jpnce as uj

ROOT = Path(__file__).resolve().parents[1]


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def frames(count, snr_db=20.0, variance=1e-3, seed=0, link=None, **options):
    return (link or uj.Link()).simulate(count, snr_db, variance, generator=seeded(seed), **options)


def noise(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=seeded(seed))


def decibels(ratio):
    return 10 * math.log10(ratio)


def above_bound(estimate, sent, variance):
    """How far the squared error lies above the Cramér-Rao bound [dB]."""
    bound = uj.cramer_rao_bound(sent.channel, sent.reference, sent.noise_variance, variance)
    return decibels(uj.squared_error(estimate, sent.channel).sum() / bound.sum())


def error_rate(result, sent):
    return float((result.bits != sent.bits).float().mean())


def paths(gains, delays, dopplers, length=64, **fields):
    gains = torch.as_tensor(gains, dtype=torch.complex128)
    return uj.PathChannel(
        gains=gains,
        delays=torch.as_tensor(delays, dtype=torch.float64).expand(gains.shape),
        dopplers=torch.as_tensor(dopplers, dtype=torch.float64).expand(gains.shape),
        **{"phase": torch.zeros(*gains.shape[:-1], length, dtype=torch.float64), **fields},
    )


def wiener_covariance(length):
    samples = torch.arange(length, dtype=torch.float64)
    return torch.minimum(samples[:, None], samples) + 1


def subset(sent, rows):
    """Some of the frames, for a case that only a few in thousands show."""
    parts = {name: part[rows] for name, part in vars(sent.channel).items() if torch.is_tensor(part)}
    reference = sent.reference[rows] if sent.reference.ndim > 1 else sent.reference
    channel = replace(sent.channel, **parts)
    return uj.Transmission(
        sent.received[rows], reference, sent.bits[rows], channel, sent.noise_variance[rows]
    )


def with_and_without(monkeypatch, changes, measure):
    """``measure()`` as the code stands, and with the constants in ``changes`` set to switch something off."""
    with monkeypatch.context() as patch:
        # The search's kernel is handed the constants, but has its own copy of each function.
        if any(map(callable, changes.values())):
            patch.setattr("unfolded_jpnce._jit.dispatch.ENABLED", False)
        usual = measure()
        for name, value in changes.items():
            patch.setattr(f"unfolded_jpnce.{name}", value)
        return usual, measure()


@contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
