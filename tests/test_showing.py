"""Results and estimators print briefly and truthfully, and draw what they hold."""

import dataclasses
import functools
import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

import unfolded_jpnce as uj
from tests._core.test_movable import results
from tests.support import frames, paths

BUILT = {
    "FastJPNCE": lambda: uj.FastJPNCE(pulse="sinc", num_antennas=2),
    "UnfoldedJPNCE": lambda: uj.UnfoldedJPNCE.pretrained(None, weights="tdl"),
    "LayerStack": lambda: uj.LayerStack(layers=400 * [uj.PosteriorUpdate()]),
    "JointReceiver": lambda: uj.JointReceiver(uj.guarded_frame(256, 4, 1), 4, 1, schedule="learned"),
    "UnfoldedReceiver": lambda: uj.UnfoldedReceiver(uj.Frame(256), 4, 1, code=uj.LDPCCode(250, 502)),
    "LDPCCode": lambda: uj.LDPCCode(250, 502),
    "SequentialReceiver": lambda: uj.SequentialReceiver(uj.Frame(), uj.UnfoldedJPNCE()),
    "RadioReceiver": lambda: uj.RadioReceiver(uj.radio_frame()),
    "PacketTransmitter": uj.PacketTransmitter,
    "PacketReceiver": uj.PacketReceiver,
    "OracleLMMSE": lambda: uj.OracleLMMSE(uj.Link(), num_frames=2),
    "RecordingSummary": lambda: uj.RecordingSummary(drops=1000 * [uj.Drop(1, 1)]),
    **{name: functools.partial(getattr(uj, name), uj.Frame()) for name in ("EPDetector", "MMSEDetector")},
    **{
        name: getattr(uj, name)
        for name in ("JPNCESBL", "NewtonOMP", "OnGridSBL", "OffGridSBL", "GridFissionSBL", "LearnedSchedule")
    },
}


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@functools.cache
def damaged():
    """Four data frames, of which the second is silent and the third not finite."""
    sent = frames(4, 30, data=True)
    sent.received[1], sent.received[2, 5] = 0, torch.nan
    return sent, uj.JointReceiver(uj.Frame())(sent.received)


def drawn(axes, kind):
    return [artist for artist in axes.collections if isinstance(artist, kind)]


def rendered(figure):
    figure.savefig(io.BytesIO(), dpi=20)
    return figure


def is_short(thing):
    text = repr(thing)
    return text.startswith(f"{type(thing).__name__}(") and len(text) < 330 and "tensor(" not in text


@pytest.mark.parametrize("name", BUILT)
def test_estimators_and_receivers_print_briefly(name):
    assert is_short(BUILT[name]())


def test_an_estimator_prints_its_settings():
    text = repr(uj.JPNCESBL(32, 5, 1.5, None, phase_rank=7, pulse="sinc", num_antennas=2))
    settings = ("subcarriers=32", "delay=5", "doppler=1.5", "variance=None", "rank=7", "sinc", "antennas=2")
    assert [setting for setting in settings if setting not in text] == []


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_results_print_briefly_with_or_without_their_data(device):
    for result in results().values():
        assert is_short(result.to(device))
        assert ("on meta" in repr(result.to(device))) == (device == "meta")


def test_the_parts_of_a_state_print_their_shapes():
    state = results()["SBLState"]
    assert "mean=(2, 117) complex64" in repr(state.posterior)
    assert "dopplers=(2, 13, 9) float32" in repr(state.dictionary)


def test_no_frames_print_too():
    assert "(0, 118)" in repr(result := uj.JointReceiver(uj.Frame())(torch.zeros(0, 64, dtype=torch.cfloat)))
    assert is_short(result.channel)


def test_what_failed_shows_in_print_and_does_not_pass_for_a_level():
    _, result = damaged()
    for shown in (result, result.channel):
        assert "2 CONVERGED + 1 NO_SIGNAL + 1 INVALID_INPUT" in repr(shown)
    assert "reliable=2 of 4" in repr(result)
    assert "num_paths=3," in repr(result.channel)
    flagged = dataclasses.replace(
        result.channel, structured_residual=torch.tensor([True, False, False, False])
    )
    assert "structured_residual=1 of 4" in repr(flagged)
    assert "structured_residual" in flagged.plot(0).texts[0].get_text()
    assert "structured_residual" not in flagged.plot(3).texts[0].get_text()
    assert "INVALID_INPUT" in rendered(result.channel.plot(2)).texts[0].get_text()


def test_the_picture_has_the_chosen_frames_paths_and_phase():
    sent = frames(3, 30, link=uj.Link(num_antennas=2))
    estimate = uj.FastJPNCE(num_antennas=2)(sent.received, sent.reference)
    left, right = rendered(estimate.plot((2, 1))).axes
    (markers,), used = drawn(left, PathCollection), estimate.gains[2, 1] != 0
    places = torch.stack((estimate.delays, estimate.dopplers), -1)[2, 1, used]
    np.testing.assert_allclose(markers.get_offsets(), places)
    sizes, gains = markers.get_sizes(), estimate.gains[2, 1, used].abs()
    np.testing.assert_allclose(sizes / sizes.max(), gains / gains.max(), rtol=1e-5)
    np.testing.assert_array_equal(right.lines[0].get_ydata(), estimate.phase[2, 1])


def test_beside_the_truth_a_phase_loses_only_its_offset_and_slope():
    sent = frames(1)
    turned = dataclasses.replace(sent.channel, phase=sent.channel.phase + 2 + 0.1 * torch.arange(64))
    first, second = (line.get_ydata() for line in turned.plot(truth=sent.channel).axes[1].lines)
    time, phase = np.arange(64), sent.channel.phase[0].numpy()
    np.testing.assert_allclose(first, phase - np.polyval(np.polyfit(time, phase, 1), time), atol=1e-5)
    np.testing.assert_allclose(first, second, atol=1e-5)


@pytest.mark.parametrize(("delay", "doppler"), [(0, 0), (3, -2.25)])
def test_taps_are_darkest_at_their_delay_and_doppler(delay, doppler):
    path = paths([1], delay, doppler)
    taps = uj.TapChannel(values=path.taps(), phase=path.phase)
    axes = rendered(taps.plot(truth=taps)).axes[0]
    (mesh,) = drawn(axes, QuadMesh)
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    centre = mesh.get_coordinates()[row : row + 2, column : column + 2].mean((0, 1))
    np.testing.assert_allclose(centre, (delay, doppler))
    assert len(drawn(axes, ContourSet)) == 1


def test_a_diffuse_channel_is_shaded():
    axes = paths(torch.ones(40), torch.arange(40) % 4, torch.linspace(-1, 1, 40)).plot().axes[0]
    assert (len(drawn(axes, QuadMesh)), drawn(axes, PathCollection)) == (1, [])


def test_an_estimate_with_gradients_is_drawn_in_the_figure_given():
    sent, figure = frames(1), Figure()
    assert uj.UnfoldedJPNCE(num_layers=1)(sent.received, sent.reference).plot(figure=figure) is figure
    assert (len(figure.axes) >= 2, plt.get_fignums()) == (True, [])


@pytest.mark.parametrize("index", [4, -5, (0, 0), 0.5])
def test_an_index_that_names_no_frame_is_refused(index):
    with pytest.raises(IndexError, match=r"no frame in a batch of shape \(4,\)"):
        frames(4).channel.plot(index)
    assert plt.get_fignums() == []


def test_a_truth_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"truth describes frames of shape \(2, 64\)"):
        frames(4).channel.plot(truth=frames(2).channel)
    with pytest.raises(TypeError, match="such as sent.channel"):
        frames(4).channel.plot(truth=frames(4))


def test_a_burst_shows_its_symbols_its_lost_frames_and_its_channel():
    sent, result = damaged()
    figure = rendered(uj.Burst(result, sent.received, torch.tensor([1234, 1310, 1386, 1462]), 0.0).plot())
    assert figure.texts[0].get_text() == "Burst from sample 1,234: 2 of 4 frames reliable"
    symbols, errors, profiles = figure.axes[:3]
    np.testing.assert_array_equal(symbols.lines[0].get_xdata(), result.equalized[[0, 3]].flatten().real)
    assert [line.get_xdata().tolist() for line in errors.lines[:2]] == [[0, 3], [1, 2]]
    strongest = drawn(profiles, QuadMesh)[0].get_array().argmax(0)[[0, 3]]
    assert strongest.tolist() == sent.channel.taps().abs().square().sum(-1).argmax(-1)[[0, 3]].tolist()


@pytest.mark.parametrize("order", [2, 16])
def test_one_frame_from_two_antennas_shows_its_own_constellation(order):
    link = uj.Link(uj.Frame(qam_order=order), num_antennas=2)
    sent = frames(1, 40, link=link, data=True)
    found = uj.MMSEDetector(link.frame, 2)(sent.received, sent.channel, sent.noise_variance)
    result = uj.ReceiverResult(**vars(found), channel=sent.channel)
    for figure, panels in ((found.plot(), 2), (result.plot(), 4)):
        points = {tuple(point) for point in rendered(figure).axes[0].lines[1].get_xydata().tolist()}
        assert (len(points), len(figure.axes)) == (order, panels)
