import pytest
import torch

import unfolded_jpnce as uj
from tests.support import paths


@pytest.mark.parametrize(
    ("pilots", "expected"), [((0,), 1.0), ((0, 1, 2, 3, 4), 0.8), ((0, 9, 31, 44, 49), 0.21)]
)
def test_ambiguity_is_the_largest_correlation_of_two_atoms(pilots, expected):
    reference = uj.Frame(pilot_indices=pilots).pilot_signal(torch.complex128)
    cells = torch.cartesian_prod(torch.arange(13.0), torch.arange(-3.0, 4))
    atoms = paths(torch.ones(len(cells), 1), cells[:, :1], cells[:, 1:]).apply(reference / reference.norm())
    gram = (atoms @ atoms.mH).abs().fill_diagonal_(0)
    found = uj.reference_ambiguity(reference, 12, 3)
    first, second = (cells.tolist().index(list(cell)) for cell in (found.first_cell, found.second_cell))
    assert found.correlation == pytest.approx(float(gram.max())) == pytest.approx(expected, abs=0.02)
    assert gram[first, second] == pytest.approx(found.correlation)


def test_chosen_pilots_beat_evenly_spaced_ones():
    frame = uj.choose_pilots(49, 8, 2, trials=150)
    even = uj.Frame(49, frame.c1, pilot_indices=range(0, 49, 10))
    chosen, spaced = (uj.reference_ambiguity(f.pilot_signal(), 8, 2, f.c1).correlation for f in (frame, even))
    assert chosen < 0.45 < spaced


def test_a_guard_keeps_data_off_the_pilot():
    frame = uj.guarded_frame(128, 3, 1)
    channel = paths(
        [[1.0]] * 12,
        torch.arange(4.0).repeat(3)[:, None],
        torch.arange(-1.0, 2).repeat_interleave(4)[:, None],
        128,
        c1=frame.c1,
    )
    pilot = frame.pilot_signal(torch.complex128)
    data = frame.modulate(torch.ones(frame.num_bits), torch.complex128) - pilot
    assert (channel.apply(pilot) @ channel.apply(data).mH).abs().max() < 1e-9
