"""The test of fit: poor estimates are flagged, and frames that fit are not."""

import pytest
import torch

import unfolded_jpnce as uj
from tests.support import frames, noise, seeded
from unfolded_jpnce.estimators.scattering import _scattering_statistic

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_jpnce.OutsideTrainingWarning")
ESTIMATORS = {"fast": uj.FastJPNCE, "unfolded": lambda: uj.UnfoldedJPNCE.pretrained(None)}
EACH = ["fast", pytest.param("unfolded", marks=pytest.mark.slow)]


def with_paths(count, **fields):
    return uj.Link(channel=uj.JakesChannel(num_paths=count, **fields))


def level(received):
    return received.abs().square().mean(-1, keepdim=True).sqrt()


def with_impulses(received, count, size):
    places = torch.rand(received.shape, generator=seeded(1)).topk(count).indices
    return received.scatter_add(1, places, size * level(received) * noise(*places.shape).sgn().cfloat())


def clipped_parts(received):
    most = 0.7 * level(received)
    return torch.complex(received.real.clamp(-most, most), received.imag.clamp(-most, most))


MISFITS = {
    "20 paths": (20, lambda received: received),
    "40 paths": (40, lambda received: received),
    "two strong impulses": (3, lambda received: with_impulses(received, 2, 8)),
    "six impulses": (3, lambda received: with_impulses(received, 6, 4)),
    "a limiter": (3, lambda received: received.sgn() * received.abs().minimum(level(received))),
    "clipped I and Q": (3, clipped_parts),
}


def poor_and_flagged(estimator, received, sent):
    with torch.no_grad():
        estimate = estimator(received, sent.reference)
    return uj.squared_error(
        estimate, sent.channel
    ) > 0.03 * sent.channel.energy(), estimate.structured_residual


@pytest.mark.parametrize("name", EACH)
@pytest.mark.parametrize("misfit", MISFITS)
def test_a_poor_estimate_is_flagged(name, misfit):
    paths, spoil = MISFITS[misfit]
    sent = frames(100, link=with_paths(paths), seed=40)
    poor, flagged = poor_and_flagged(ESTIMATORS[name](), spoil(sent.received), sent)
    print(f"{name}, {misfit}: {int(poor.sum())} poor, {int((poor & ~flagged).sum())} of them unflagged")
    assert poor.sum() > 40
    assert (poor & ~flagged).sum() <= 4


@pytest.mark.parametrize("name", EACH)
@pytest.mark.parametrize(("paths", "snr_db"), [(1, -20), (3, -10), (3, 0), (8, 0), (3, 20), (3, 40)])
def test_frames_that_fit_are_not(name, paths, snr_db):
    sent = frames(300, snr_db, link=with_paths(paths), seed=41)
    flagged = poor_and_flagged(ESTIMATORS[name](), sent.received, sent)[1]
    print(f"{name}, {paths} paths at {snr_db} dB: {flagged.float().mean():.1%} flagged")
    assert flagged.float().mean() <= 0.02


def test_leaving_frames_out_of_the_test_changes_no_flag():
    parts = [frames(8, 0, link=with_paths(count), data=True) for count in (2, 30)]
    received, reference = (torch.cat([getattr(p, name) for p in parts]) for name in ("received", "reference"))
    for check in (True, False):
        flagged = uj.FastJPNCE(check_reference=check)(received, reference).structured_residual
        assert flagged.tolist() == [False] * 8 + [True] * 8


def test_diffuse_scattering_in_more_cells_than_samples_is_flagged():
    link = with_paths(25, pulse="sinc", lags=(-6, 18))
    sent = frames(6, link=link)
    poor, flagged = poor_and_flagged(uj.FastJPNCE(**link.estimator_settings()), sent.received, sent)
    assert (poor & flagged).all()


@pytest.mark.parametrize("count", [20, 100])
def test_the_scattering_statistic_is_that_of_the_dense_formula(count):
    atoms, residual = noise(count, 48, seed=1) / 48**0.5, noise(5, 48, seed=2)
    whitener = torch.linalg.inv(atoms.T @ atoms.conj() * 4800 / count + torch.eye(48))
    left = ((residual.conj() @ whitener) * residual).sum(-1).real / residual.abs().square().sum(-1)
    values = torch.linalg.eigvalsh(whitener)
    expected = (values.mean() / left).log() / (values.std(correction=0) / values.mean() / 7)
    assert torch.allclose(_scattering_statistic(residual[None], atoms[None])[0], expected)


@pytest.mark.parametrize(("variance", "snr_db"), [(1e-5, 20), (1e-3, 0), (1e-3, 20)])
def test_doppler_error_bars_where_the_phase_noise_is_estimated(variance, snr_db):
    link = uj.Link(channel=uj.JakesChannel(num_paths=3))
    sent = frames(800, snr_db, variance, link=link, seed=42)
    found, truth = uj.FastJPNCE()(sent.received, sent.reference), sent.channel
    same_delay = (found.delays[:, None] == truth.delays[..., None]) & (found.gains != 0)[:, None]
    # A delay that holds one path, and one estimate.
    alone = ((truth.delays[:, None] == truth.delays[..., None]).sum(-1) == 1) & (same_delay.sum(-1) == 1)
    nearest = same_delay.byte().argmax(-1)
    errors = (found.dopplers.gather(1, nearest) - truth.dopplers) / found.doppler_std.gather(1, nearest)
    assert errors[alone].square().mean().sqrt() == pytest.approx(1, abs=0.3)
