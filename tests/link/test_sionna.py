import importlib
import runpy
import sys

import pytest
import torch
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import ROOT, frames, seeded
from unfolded_jpnce.link.sionna import load_sionna
from unfolded_jpnce.training.data import SimulatedFrames
from unfolded_jpnce.training.module import UnfoldingModule

sionna = pytest.importorskip("sionna.phy")


def gap_to_oracle(profile, delay_spread, speed, snr_db, count, oracle_frames):
    link = uj.Link(channel=uj.SionnaChannel(profile, delay_spread, speed))
    sent = frames(count, snr_db, 0, link=link)
    oracle = uj.OracleLMMSE(link, 0, oracle_frames)(sent.received, 10 ** (-snr_db / 10))
    estimate = uj.FastJPNCE(**link.estimator_settings(), phase_noise_variance=0)(
        sent.received, sent.reference
    )
    return uj.nmse_db(estimate, sent.channel) - uj.nmse_db(oracle, sent.channel)


def test_fast_is_near_the_oracle_on_a_diffuse_channel():
    assert -1 < gap_to_oracle("TDL-A", 300e-9, 450, 30, 50, 2000) < 4


@pytest.mark.slow
@pytest.mark.parametrize("profile", [f"TDL-{letter}" for letter in "ABCDE"])
@pytest.mark.parametrize(
    ("delay_spread", "speed", "snr_db"), [(1e-7, 50, 10), (1e-7, 450, 30), (3e-7, 50, 30), (3e-7, 450, 10)]
)
def test_fast_on_every_profile(profile, delay_spread, speed, snr_db):
    assert gap_to_oracle(profile, delay_spread, speed, snr_db, 150, 5000) < 4


def test_our_pulse_is_sionnas():
    gains, delays = torch.randn(2, 64, dtype=torch.complex128), torch.tensor([0.3, 2.6]).double()
    theirs = sionna.channel.cir_to_time_channel(
        1.0, gains.view(1, 1, 1, 1, 1, 2, 64), delays.view(1, 1, 1, 2), -6, 6
    )
    assert_close(
        uj.Pulse.covering(3, 64, "sinc", (-6, 6)).weights(delays, 64).T.cdouble() @ gains, theirs.squeeze().T
    )


def test_our_bit_labels_are_sionnas():
    bits = torch.randint(2, (600,), generator=seeded(0))
    assert_close(uj.map_bits(bits, 64), sionna.mapping.Mapper("qam", 6, device="cpu")(bits.float()))


@pytest.mark.parametrize("profile", ["TDL-C", "CDL-A"])
def test_draws_follow_our_generator_alone(profile):
    before = torch.get_rng_state()
    model = uj.SionnaChannel(profile)
    first, again, other = (model.sample(150, 64, seeded(seed)).values for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())
    assert first.abs().square().sum(1).mean() == pytest.approx(1, abs=0.25)


def test_the_first_import_leaves_every_generator_as_it_was(monkeypatch):
    """With a module that reseeds as Sionna does, and two GPUs that are nothing but their generators."""
    gpus = [seeded(1), seeded(2)]
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(gpus))
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda index: gpus[index].get_state())
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda state, index: gpus[index].set_state(state))
    generators = [torch.default_generator, *gpus]
    before = [generator.get_state() for generator in generators]
    monkeypatch.delitem(sys.modules, "sionna.phy")
    monkeypatch.setattr(importlib, "import_module", lambda _: [each.seed() for each in generators])
    assert len(load_sionna("tests")) == 3
    assert_close([generator.get_state() for generator in generators], before)


def test_one_stream_is_drawn_through_a_subclasss_stretched():
    class Frozen(uj.SionnaChannel):
        def stretched(self, *arguments):
            return super().stretched(*arguments, speed_factor=1e-9)

    taps = frames(2, link=uj.Link(channel=Frozen())).channel.values
    assert_close(taps, taps[..., :1].expand_as(taps))


def test_it_feeds_training_and_evaluation(cli):
    data = SimulatedFrames(channel=uj.SionnaChannel(), batch_size=2)
    module = UnfoldingModule(data.grid, num_layers=1)
    assert (module.estimator.structure, module.estimator.delay_resolution) == ("spread", 0.25)
    module.log = lambda *args, **kwargs: None
    module.training_step(data.training_batch(0, 0, 0), 0).backward()
    assert module.estimator.initial.offset.grad.abs().min() > 0
    printed = cli(
        "evaluate",
        "--config=tdl",
        "--frames=2",
        "--snr_db=20",
        "--estimators=[fast,bound]",
        "--tensorboard=false",
    )
    assert "fast" in printed
    assert "bound" not in printed


def test_a_mix_of_one_channel_has_that_channels_statistics():
    def statistics(model):
        taps = model.sample(400, 64, seeded(0)).values
        return taps.abs().square().mean((0, 2)), (taps[..., :-16] * taps[..., 16:].conj()).sum(1).mean().real

    mix = uj.SionnaMix(["TDL-A"], (3e-7, 3e-7), (200, 200), max_delay=3)
    ours, theirs = (
        statistics(mix),
        statistics(uj.SionnaChannel("TDL-A", 3e-7, 200, lags=mix.resolved_pulse(64).lags)),
    )
    assert_close(ours, theirs, atol=0.1, rtol=0)


def test_a_narrowed_mix_stays_within_its_ranges():
    mix = uj.SionnaMix(["TDL-A", "TDL-B"], (3e-7, 9e-7), (100, 500)).within(1, 0.1)
    link = uj.Link(channel=mix)
    sent = frames(16, 40, 0, link=link)
    found = uj.FastJPNCE(**link.estimator_settings(), phase_noise_variance=0)(sent.received, sent.reference)
    assert (mix.max_delay, mix.max_doppler) == (1, 0.1)
    assert uj.nmse_db(found, sent.channel) < -50


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"profiles": "TDL-A"}, "must list"), ({"profiles": ["TDL-X"]}, "TDL-X"), ({"speed": (9, 1)}, "rising")],
)
def test_an_impossible_mix_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        uj.SionnaMix(**settings)


def test_ldpc_example():
    block_error_rates = runpy.run_path(str(ROOT / "examples/ldpc_link.py"))["block_error_rates"]
    assert block_error_rates(14, 6, seeded(0))["Joint receiver"] == 0
    assert block_error_rates(-4, 6, seeded(0))["Joint receiver"] == 1


@pytest.mark.parametrize("profile", ["TDL-A", "TDL-D", "CDL-C"])
def test_lags_follow_a_long_profile(profile):
    model = uj.SionnaChannel(profile, 1e-6, sample_rate=3.84e6, num_subcarriers=256)
    wide = uj.SionnaChannel(profile, 1e-6, sample_rate=3.84e6, num_subcarriers=256, lags=(-100, 150))
    link = uj.Link(uj.Frame(256, prefix_length=64), model)
    assert link.estimator_settings()["lags"] == [-6, model.max_delay + 6]
    derived, whole = (kind.sample(8, 256, seeded(0)) for kind in (model, wide))
    assert uj.nmse_db(derived, whole) < -15


def test_short_profiles_keep_the_released_lags_and_impossible_ones_are_named():
    assert uj.SionnaChannel().lags == uj.SionnaChannel(delay_spread=6e-7).lags == (-6, 6)
    with pytest.raises(ValueError, match="outlasts a frame of 64; lower delay_spread"):
        uj.Link(channel=uj.SionnaChannel(delay_spread=1e-6, sample_rate=30.72e6))
    with pytest.raises(ValueError, match="widen lags"):
        uj.Link(channel=uj.SionnaChannel(delay_spread=1e-6, lags=(-6, 6)))
