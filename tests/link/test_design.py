import math
import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_jpnce as uj
from tests.support import seeded


@given(
    size=st.sampled_from([63, 128, 256, 1000]),
    max_delay=st.floats(0, 6),
    max_doppler=st.floats(0, 2),
    share=st.floats(0.01, 0.9),
    order=st.sampled_from([4, 16, 64, 256]),
)
def test_a_frame_is_what_was_asked_for_or_the_advice_gives_one(size, max_delay, max_doppler, share, order):
    try:
        frame = uj.design_frame(size, max_delay, max_doppler, share, order)
    except ValueError as error:
        share = float(re.search(r"pilot_share to ([\d.]+) or more", str(error))[1])
        frame = uj.design_frame(size, max_delay, max_doppler, share, order)
    pilots = frame.pilot_signal(torch.complex128).abs().square().sum()
    assert pilots / (pilots + len(frame.data_indices)) == pytest.approx(share) == frame.pilot_share
    assert (frame.num_subcarriers, frame.qam_order, frame.prefix_length) == (
        size,
        order,
        math.ceil(max_delay),
    )
    assert len(frame.data_indices) >= size // 2
    found = uj.reference_ambiguity(
        frame.pilot_signal(), math.ceil(max_delay), max_doppler, frame.c1, oversampling=4
    )
    assert found.correlation < 0.65


@pytest.mark.parametrize(
    ("size", "order", "guarded"), [(256, 4, False), (256, 16, True), (256, 64, True), (4096, 16, False)]
)
def test_only_dense_constellations_in_short_frames_get_a_guard(size, order, guarded):
    frame = uj.design_frame(size, 10, 1, qam_order=order)
    assert bool(frame.guard_indices) == guarded
    assert len(frame.guard_indices) <= size / 4


def test_a_weak_pilot_gets_a_guard_that_no_data_cross():
    frame = uj.design_frame(256, 4, 1, pilot_share=0.02)
    cells = torch.cartesian_prod(torch.arange(5.0), torch.arange(-1.0, 2))
    channel = uj.PathChannel(
        gains=torch.ones(15, 1).cfloat(),
        delays=cells[:, :1],
        dopplers=cells[:, 1:],
        phase=torch.zeros(15, 256),
    )
    data = frame.modulate(torch.randint(2, (frame.num_bits,), generator=seeded(0))) - frame.pilot_signal()
    assert (channel.apply(frame.pilot_signal()) @ channel.apply(data).mH).abs().max() < 1e-3


def test_ranges_too_wide_for_one_pilot_get_several():
    frame = uj.design_frame(64, 12, 3)
    assert len(frame.pilot_indices) > 1
    assert uj.reference_ambiguity(frame.pilot_signal(), 12, 3, frame.c1).correlation < 0.45


def test_other_fields_pass_through():
    frame = uj.design_frame(256, 4, 1, qam_order=16, guard=3, prefix_length=20, c1=7 / 512, c2=0.0)
    assert (frame.prefix_length, frame.c1, frame.c2) == (20, 7 / 512, 0)
    assert frame.guard_indices == (1, 2, 3, 253, 254, 255)
    assert len(uj.design_frame(256, 4, 1, c1=0.0).pilot_indices) > 1


@pytest.mark.parametrize(
    ("arguments", "fields", "message"),
    [
        ((16, 12, 3), {}, "no frame of 16 subcarriers can work.*91 cells"),
        ((256, 4, 14_000), {}, "units are samples and subcarrier spacings"),
        ((64, 12, 3, 0.2, 16), {}, "no frame of 64 subcarriers can work with pilot_share=0.2"),
        ((256, 4, 1, 20), {}, "between 0 and 1"),
        ((256, 4, 1, 0), {}, "between 0 and 1"),
        ((256, 4, math.nan), {}, "max_doppler"),
        ((256, 4, 1, 0.2, 8), {}, "order"),
        ((256, 4, 1), {"prefix_length": 2}, "prefix of 2"),
        ((256, 4, 1), {"pilot_amplitude": 2}, "chooses pilot_amplitude itself"),
        ((256, 4, 1), {"guard": 128}, "guard"),
        ((64, 12, 3), {"guard": 4}, "a guard needs a single pilot"),
    ],
)
def test_what_cannot_work_is_named(arguments, fields, message):
    with pytest.raises(ValueError, match=message):
        uj.design_frame(*arguments, **fields)


@pytest.mark.parametrize("data", [True, False])
def test_snr_axes_count_all_that_is_sent(data):
    frame = uj.Frame(
        pilot_indices=(0, 1, 2), pilot_amplitude=4, guard_indices=(5, 6), qam_order=16, prefix_length=20
    )
    bits = torch.randint(2, (4000, frame.num_bits), generator=seeded(0))
    sent = (
        uj.add_prefix(frame.modulate(bits) if data else frame.pilot_signal()[None], 20, frame.c1)
        .abs()
        .square()
    )

    def noise_variance(axis):
        return 10 ** (-frame.symbol_snr_db(10, axis, data) / 10)

    assert noise_variance("symbol") == pytest.approx(0.1)
    assert sent.mean() / noise_variance("total") == pytest.approx(10, rel=3e-3)
    if data:
        assert sent.sum() / bits.numel() / noise_variance("ebn0") == pytest.approx(10, rel=3e-3)
    else:
        with pytest.raises(ValueError, match="ebn0 needs frames that carry bits"):
            noise_variance("ebn0")
