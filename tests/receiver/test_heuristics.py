"""Each heuristic of the receivers, on a case that gets worse without it."""

from dataclasses import replace

import pytest

import unfolded_jpnce as uj
from tests.receiver.links import on_link
from tests.support import decibels, error_rate, frames, subset, with_and_without
from unfolded_jpnce.receiver.joint import initialisations
from unfolded_jpnce.receiver.propagation.loop import Propagation

FRAME, DENSE, WEAK = uj.Frame(), uj.Frame(qam_order=16), uj.Frame(pilot_amplitude=2.2)
# The frame, how many, the SNR, σ², and what the receiver is told of it.
CASES = {
    "dense": (DENSE, 100, 30, 1e-3, 1e-3),
    "dense, σ² unknown": (DENSE, 100, 30, 1e-3, None),
    "weak pilots": (WEAK, 60, 15, 1e-4, 1e-4),
    "noisy phase": (FRAME, 200, 20, 1e-2, None),
}


def every_retry(passes=initialisations._SHORT, **changes):
    return tuple(tuple(replace(start, **changes) for start in part) for part in passes)


def with_schedule(start, **changes):
    return replace(start, schedule=replace(start.schedule, **changes))


@pytest.mark.parametrize(
    ("constant", "off", "case", "passes", "rows"),
    [
        ("joint.initialisations._SHORT", every_retry(after_search=None), "dense", 3, [20, 26, 27, 83]),
        ("joint.initialisations._SHORT", every_retry(num_paths=None), "weak pilots", 2, [0, 6]),
        ("joint.initialisations._SHORT", every_retry(relief=0), "weak pilots", 2, [0, 34, 43]),
        ("propagation.specular._DROP_MARGIN", 1e9, "weak pilots", 2, [13]),
        ("propagation.specular._LEAST_PHASE_NOISE", 0, "dense, σ² unknown", 1, [29, 70, 79]),
        (
            "joint.initialisations.FIRST",
            with_schedule(initialisations.FIRST, softness=0),
            "noisy phase",
            1,
            [116, 119],
        ),
    ],
    ids=["tree search", "forced paths", "relief", "dropping paths", "least phase noise", "variance floor"],
)
def test_frames_that_would_lock_onto_wrong_symbols(monkeypatch, constant, off, case, passes, rows):
    frame, count, snr_db, variance, told = CASES[case]
    sent = subset(frames(count, snr_db, variance, link=uj.Link(frame), data=True), rows)
    receiver = uj.JointReceiver(frame, 12, 3, told, max_passes=passes)
    usual, without = with_and_without(
        monkeypatch, {f"receiver.{constant}": off}, lambda: error_rate(receiver(sent.received), sent)
    )
    assert usual < without / 2


def test_crowded_paths_that_would_be_trusted(monkeypatch):
    sent = subset(frames(6000, 30, seed=10, data=True), [233, 2672, 4895])
    receiver = uj.JointReceiver(FRAME, 12, 3, 1e-3)
    usual, without = with_and_without(
        monkeypatch, {"receiver.joint.trials._CROWDED": 0}, lambda: error_rate(receiver(sent.received), sent)
    )
    assert usual < without / 2


def test_strong_pilots_on_a_diffuse_channel_need_more_than_searches(monkeypatch):
    receiver, sent = on_link("a", 500, 22, seed=3)
    sent = subset(sent, [268, 296])
    fewer = {"receiver.joint.initialisations._SHORT": initialisations._SEARCHES_ALONE}
    usual, without = with_and_without(monkeypatch, fewer, lambda: error_rate(receiver(sent.received), sent))
    assert usual < without / 2


def test_locked_symbols_that_would_keep_their_floor(monkeypatch):
    (receiver, sent), run, solved = on_link("f", 8), Propagation.run, []

    def counted(propagation, state, schedule):
        found, taken = run(propagation, state, schedule)
        solved.append(taken.clamp_max(schedule.rounds).sum())
        return found, taken

    monkeypatch.setattr(Propagation, "run", counted)
    monkeypatch.setattr(initialisations, "FIRST", initialisations._LONG[0][0])
    monkeypatch.setattr(receiver, "max_passes", 1)

    def iterations():
        solved.clear()
        receiver(sent.received)
        return sum(solved)

    usual, without = with_and_without(
        monkeypatch, {"receiver.propagation.annealing._LOCKED_PACE": 1}, iterations
    )
    assert usual < 0.85 * without


def on_a_rich_channel(size, max_delay, num_paths, count, rows, **options):
    """Its power does not fall with the delay."""
    link = uj.Link(uj.design_frame(size, max_delay, 1), uj.JakesChannel(num_paths, max_delay, 1))
    sent = subset(frames(count, 25, 1e-4, link=link, data=True, seed=10), rows)
    return uj.JointReceiver(link.frame, max_delay, 1, **options), sent


def test_late_power_that_would_be_lost(monkeypatch):
    receiver, sent = on_a_rich_channel(64, 2, 30, 80, [46, 73, 76])
    falling = {
        "receiver.joint.initialisations._FLAT_PROFILE": replace(initialisations._FLAT_PROFILE, profile_fall=6)
    }
    usual, without = with_and_without(monkeypatch, falling, lambda: error_rate(receiver(sent.received), sent))
    assert usual < without / 4


def test_frames_that_only_the_unfolded_receiver_finds(monkeypatch):
    receiver, sent = on_a_rich_channel(128, 3, 40, 60, [31, 34, 45], max_passes=2)
    usual = error_rate(receiver(sent.received), sent)
    assert not receiver.state_dict()
    monkeypatch.setattr(receiver, "_unfolded", None)
    assert usual < error_rate(receiver(sent.received), sent) / 4


def test_patches_that_would_stay_wrong(monkeypatch):
    receiver, sent = on_link("e", 48)
    sent = subset(sent, [10, 41])
    monkeypatch.setattr(receiver, "max_passes", 1)
    usual, without = with_and_without(
        monkeypatch,
        {"receiver.joint.patches._CORRECTIONS": 0},
        lambda: error_rate(receiver(sent.received), sent),
    )
    assert usual < without / 4


@pytest.mark.parametrize(
    "passes",
    [
        every_retry(initialisations._LONG, learning=1),
        tuple(tuple(with_schedule(start, noise_bias=1) for start in part) for part in initialisations._LONG),
    ],
    ids=["still prior", "low noise level"],
)
def test_fades_that_would_be_lost(monkeypatch, passes):
    receiver, sent = on_link("f", 100, 20, seed=2)
    sent = subset(sent, [8])
    # Its trial would make the outcome depend on the shipped weights.
    monkeypatch.setattr(receiver, "_unfolded", None)
    usual, without = with_and_without(
        monkeypatch,
        {"receiver.joint.initialisations._LONG": passes},
        lambda: error_rate(receiver(sent.received), sent),
    )
    assert usual < 0.7 * without


def test_noisy_frames_that_would_take_every_iteration(monkeypatch):
    sent, iteration, counts = frames(8, 12, data=True), Propagation._iteration, []
    monkeypatch.setattr(
        Propagation, "_iteration", lambda *given: counts.append(len(given[-1].received)) or iteration(*given)
    )

    def iterations_and_errors():
        counts.clear()
        result = uj.JointReceiver(FRAME, 12, 3, 1e-3, max_passes=1)(sent.received)
        return sum(counts), error_rate(result, sent)

    changes = {"receiver.propagation.annealing._LEAST_MOVE": 0}
    usual, without = with_and_without(monkeypatch, changes, iterations_and_errors)
    assert usual[0] < 0.9 * without[0]
    assert usual[1] < 1.1 * without[1]


@pytest.mark.parametrize(
    ("constant", "off", "snr_db", "receiver"),
    [
        (
            "detectors.sequential._NOISE_SHARE",
            1,
            25,
            uj.SequentialReceiver(FRAME, uj.FastJPNCE(64, 12, 3, 1e-3)),
        ),
        (
            "detectors.sequential._LEAST_PATH_SNR",
            0,
            25,
            uj.SequentialReceiver(FRAME, uj.UnfoldedJPNCE.pretrained()),
        ),
    ],
    ids=["noise share", "clear paths"],
)
def test_error_rates_that_would_grow(monkeypatch, constant, off, snr_db, receiver):
    sent = frames(100, snr_db, data=True)
    usual, without = with_and_without(
        monkeypatch, {f"receiver.{constant}": off}, lambda: error_rate(receiver(sent.received), sent)
    )
    assert without > 1.15 * usual


def test_claims_that_would_be_too_sure(monkeypatch):
    sent = frames(30, 18, link=uj.Link(DENSE), data=True)

    def shortfalls():
        result = uj.JointReceiver(DENSE, 12, 3, 1e-3, max_passes=2)(sent.received)
        channel = uj.squared_error(result.channel, sent.channel).sum() / result.channel.expected_error.sum()
        return decibels(error_rate(result, sent) / result.expected_ber.mean()), decibels(channel)

    changes = {"receiver.joint.calibration._UNSETTLED": 1, "receiver.joint.calibration._WRONG_SYMBOLS": 0}
    usual, without = with_and_without(monkeypatch, changes, shortfalls)
    assert without[0] > usual[0] + 0.5
    assert without[1] > usual[1] + 3


def test_equalised_symbols_come_from_a_round_with_firm_neighbours():
    sent = frames(40, 30, 0, data=True)
    found = uj.JointReceiver(FRAME, 12, 3, 0)(sent.received).equalized
    # With all other symbols known, each would see the noise over the channel's gain.
    least = sent.noise_variance / (sent.channel.energy() / 64)
    assert ((found - uj.map_bits(sent.bits, 4)).abs().square().mean(-1) / least).median() < 1.5
