import re
from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_jpnce as uj
from tests.radio.radios import Radios, wrong_shares
from tests.support import noise, with_and_without

FRAME = uj.radio_frame()
# A short frame and a slow channel keep these tests quick.
SHORT = uj.Frame(pilot_amplitude=3.5)
TOGETHER = Radios(
    paths=((0.6, 0.7), (1.4, 0.55), (2.9, 0.4), (3.7, 0.3)),
    doppler=0.5,
    clock_ppm=-20,
    offset=-2.7,
    phase_variance=1e-4,
    dc=0.1,
    tones=((37.3, 0.06),),
    image=0.02j,
    saturation=2.5,
)
CAUSES = {
    "clean": Radios(),
    "timing": Radios(paths=((0.5, 1),)),
    "clock": Radios(clock_ppm=50),
    "offset": Radios(offset=-8),
    "dc": Radios(dc=0.3 + 0.1j),
    "tones": Radios(tones=((37.3, 0.18), (-90.1, 0.1))),
    "imbalance": Radios(image=0.08 + 0.06j, offset=4),
    "amplifier": Radios(saturation=1.8),
}


def short_receiver(**options):
    return uj.RadioReceiver(SHORT, 4, 0, oversampling=2, max_frequency_offset=1, max_passes=1, **options)


def decoded(radios, frame, count, seed=0):
    samples, bits, _ = radios.record(frame, count, seed)
    receiver = uj.RadioReceiver(frame, oversampling=radios.oversampling)
    bursts = list(receiver.decode(samples))
    wrong = wrong_shares(bursts, bits)
    assert not (torch.cat([burst.result.reliable for burst in bursts]) & (wrong.amin(0) > 0.05)).any()
    return wrong.amin(1), receiver.summary


def test_every_fault_at_once():
    errors, summary = decoded(replace(TOGETHER, oversampling=2.5), FRAME, 8)
    assert errors.mean() <= 3e-3
    assert (summary.found, summary.lost, summary.bursts, summary.drops) == (8, 0, 1, [])
    assert summary.frequency_offset == pytest.approx(-2.7, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("cause", [*CAUSES, "together"])
@pytest.mark.parametrize(("order", "oversampling", "limit"), [(4, 4, 2e-4), (16, 2, 1e-3)])
def test_each_fault_of_a_radio(cause, order, oversampling, limit):
    radios = replace(CAUSES.get(cause, TOGETHER), oversampling=oversampling)
    errors, summary = decoded(radios, uj.radio_frame(qam_order=order), 30, seed=order)
    print(f"{cause}, {order}-QAM: BER {errors.mean():.1e}, SNR {summary.snr_db:.1f} dB")
    assert errors.mean() <= (3e-3 if cause == "together" else limit)


@pytest.mark.parametrize(
    "radios", [Radios(snr_db=30, tones=((9.3, 0.06),), dc=0.06), Radios(snr_db=30, image=0.09j, offset=0.7)]
)
def test_what_is_too_weak_to_notch_is_taken_out_of_the_residual(monkeypatch, radios):
    frame = replace(SHORT, qam_order=16)
    samples, bits, _ = replace(radios, paths=((0.2, 1),)).record(frame, 10)

    def measure():
        receiver = uj.RadioReceiver(frame, 4, 0, oversampling=2, max_frequency_offset=1, max_passes=1)
        return wrong_shares(list(receiver.decode(samples)), bits).amin(1).mean(), receiver.summary.snr_db

    usual, without = with_and_without(monkeypatch, {"radio.cleaning._MOST_CLEANINGS": 0}, measure)
    assert usual[0] == 0
    assert usual[1] > 27 > 23 > without[1]


def test_the_summary_tells_drops_from_pauses_and_from_spoilt_frames():
    samples, bits, starts = Radios(drops=((10.5, 5), (20.3, 220))).record(SHORT, 32)
    samples[round(starts[27]) + 50] = np.nan
    receiver = short_receiver()
    bursts = list(receiver.decode(np.concatenate((samples[:-900], Radios().record(SHORT, 3, 1)[0][900:]))))
    summary = receiver.summary
    # The second drop is a period of 152 and 68 more.
    assert [drop.size for drop in summary.drops] == pytest.approx([5, 68], abs=2)
    assert [drop.before for drop in summary.drops] == pytest.approx(starts[[11, 22]], abs=170)
    assert (summary.bursts, summary.found + summary.lost) == (2, 34)
    assert (wrong_shares(bursts, bits).amin(1) > 0).sum() <= 4
    statuses = torch.cat([burst.result.status for burst in bursts])
    assert (statuses == uj.Status.INVALID_INPUT).sum() == 1 <= summary.unreliable
    assert summary.snr_db == pytest.approx(25, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("drops", [(), ((40.5, 9),)])
@pytest.mark.parametrize("seed", [6, 8, 9])
def test_paths_that_trade_places_are_no_drop(seed, drops):
    # On these seeds the two paths' fading looks like a shift of the delay profile.
    radios = Radios(paths=((0, 0.7), (1.1, 0.7)), doppler=0.02, drops=drops)
    _, summary = decoded(radios, FRAME, 60, seed)
    assert [drop.size for drop in summary.drops] == pytest.approx([size for _, size in drops], abs=2)


def test_blocks_of_any_size_from_a_reused_buffer_give_the_same_frames():
    samples, bits, _ = Radios().record(SHORT, 4)

    def driver():
        buffer = np.empty(333, np.complex64)
        for first in range(0, len(samples), 333):
            count = len(samples[first : first + 333])
            buffer[:count] = samples[first : first + 333]
            yield buffer[:count]

    (whole,) = short_receiver().decode(torch.from_numpy(samples))
    (streamed,) = short_receiver().decode(driver())
    assert torch.equal(whole.received, streamed.received)
    assert torch.equal(streamed.result.bits, bits)


@pytest.mark.parametrize(
    "samples", [[], noise(0), noise(5), noise(3000), torch.full((3000,), torch.nan * 1j)]
)
def test_streams_without_frames(samples):
    receiver = short_receiver()
    assert list(receiver.decode(samples)) == []
    assert receiver.summary.found == 0


@pytest.mark.parametrize("samples", [torch.zeros(99), noise(2, 99), [1j, 2j], "rx.cf32"])
def test_samples_must_be_complex_vectors(samples):
    with pytest.raises(TypeError, match="complex vector"):
        list(short_receiver().decode(samples))


def test_bad_options_are_refused_before_any_sample():
    with pytest.raises(ValueError, match="schedule"):
        short_receiver(schedule="fast")


GOOD = Radios(offset=1.3).record(FRAME, 10)[0]


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (lambda: GOOD.imag + 1j * GOOD.real, "I and Q are swapped"),
        (lambda: Radios(3).record(FRAME, 10)[0], r"\(--oversampling 3\)"),
        (lambda: Radios(2.4).record(FRAME, 20)[0], r"\(--oversampling 2.(4|399)"),
        (lambda: Radios(offset=-25).record(FRAME, 10)[0], "offset of about -2[456]"),
        (lambda: Radios().record(uj.radio_frame(qam_order=16), 10)[0], "--frame.qam_order 16"),
        (lambda: GOOD.view("f4").clip(-0.2, 0.2).view("c8"), "clipping"),
        (lambda: 0 * GOOD, "silent"),
    ],
    ids=["swap", "rate", "odd rate", "offset", "order", "clipping", "silence"],
)
def test_the_diagnosis_names_the_cause(samples, cause):
    assert re.search(cause, uj.RadioReceiver(FRAME, oversampling=2).diagnose(samples()))


@pytest.mark.parametrize(
    ("oversampling", "offset"), [(2, -35), (4, 64), pytest.param(20, 417.3, marks=pytest.mark.slow)]
)
def test_a_channel_anywhere_in_the_band_is_found_and_decoded(oversampling, offset):
    samples, bits, _ = Radios(oversampling, 30, offset=offset, dc=0.3).record(SHORT, 12)
    settings = {"oversampling": oversampling, "max_frequency_offset": 1.5, "max_passes": 1}
    centre = float(
        re.search(r"--frequency-offset (\S+)\)", uj.RadioReceiver(SHORT, 4, 0, **settings).diagnose(samples))[
            1
        ]
    )
    receiver = uj.RadioReceiver(SHORT, 4, 0, frequency_offset=centre, **settings)
    assert wrong_shares(list(receiver.decode(np.array_split(samples, 7))), bits).amin(1).tolist() == [0] * 12
    assert receiver.summary.frequency_offset == pytest.approx(offset, abs=0.1)


def test_a_centre_in_hertz_is_refused():
    with pytest.raises(ValueError, match="±64 subcarrier spacings.*not Hz"):
        short_receiver(frequency_offset=250e3)
