"""Under torch.compile a model gives what it gives without."""

import copy
import warnings
from dataclasses import replace

import pytest
import torch
from torch import nn

import unfolded_jpnce as uj
from tests.gpu.traced import USUAL, assert_same, check_compile, gradients, traceable
from tests.support import frames, seeded

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_jpnce.OutsideTrainingWarning")
SENT = frames(6)


@pytest.fixture(autouse=True)
def _nothing_compiled():
    torch.compiler.reset()


def one_graph(model, **options):
    """Inductor takes seconds to start, and adds nothing round a lone operation."""
    return torch.compile(model, fullgraph=True, backend="aot_eager", **options)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
@pytest.mark.parametrize("name", USUAL)
def test_values_and_gradients(name, backend):
    check_compile(name, "cpu", backend)


@pytest.mark.slow
@pytest.mark.parametrize("dynamic", [None, True])
def test_any_batch_and_a_model_that_stops_early(dynamic):
    model = uj.FastJPNCE(num_antennas=2)
    compiled, received = one_graph(model, dynamic=dynamic), SENT.received.view(3, 2, 64)
    for part in (received, received[:2], received[0], received[:0], received.expand(2, -1, -1, -1)):
        assert_same(compiled(part, reference=SENT.reference), model(part, SENT.reference))


def test_several_models_among_a_users_own_operations():
    first, second = uj.FastJPNCE(), uj.NewtonOMP(pulse="sinc")

    def chain(received):
        phase = first(received.conj(), SENT.reference.conj()).phase
        found = second(received * (1j * phase).exp(), SENT.reference)
        return found, 2 * found.noise_variance

    with torch.inference_mode(), torch.autocast("cpu"):
        assert_same(one_graph(chain)(SENT.received), chain(SENT.received))


def test_a_receiver_takes_its_prior():
    model, ((received,), _) = traceable("unfolded receiver")
    prior, compiled = torch.randn(model.frame.num_bits, generator=seeded(0)).double(), one_graph(model)
    for options in ({}, {"prior_llr": prior.expand(2, -1)}, {"prior_llr": None}):
        assert_same(compiled(received, **options), model(received, **options))
    assert torch.equal(one_graph(lambda frames: model(frames).reliable)(received), model(received).reliable)
    with pytest.raises(Exception, match="priors"):
        compiled(received, priors=prior)


def test_each_model_and_each_set_of_weights_is_its_own():
    model, (call, _) = traceable("unfolded")
    other = copy.deepcopy(model)
    other.initial.offset += 0.5
    assert not torch.allclose(model(*call).gains, other(*call).gains)
    for each in (model, other):
        assert_same(one_graph(each)(*call), each(*call))
    swapped = one_graph(lambda weights: torch.func.functional_call(model, weights, call))
    assert_same(swapped(dict(other.named_parameters())), other(*call))


def test_warnings_are_still_given():
    model = uj.UnfoldedJPNCE.pretrained(None)
    sent = frames(4, snr_db=-15)
    with warnings.catch_warnings(record=True, action="always") as expected:
        copy.deepcopy(model)(sent.received, sent.reference)
    assert [(each.category, each.filename) for each in expected] == [(uj.OutsideTrainingWarning, __file__)]
    with pytest.warns(uj.OutsideTrainingWarning):
        one_graph(model)(sent.received, sent.reference)


def test_a_users_random_step_is_not_run_twice_for_its_gradient():
    class Jitter(nn.Module):
        def forward(self, state):
            return replace(state, phase=state.phase + torch.rand_like(state.phase))

    model, found = uj.LayerStack(layers=[Jitter(), uj.PosteriorUpdate()], learn_start=True), []
    for call in (model, torch.compile(model, backend="aot_eager")):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            found.append(gradients(call, SENT.received, SENT.reference))
    assert_same(*found)


def test_other_calls_run_between_the_graphs():
    sent, graphs = frames(2, data=True), []
    calls = {
        uj.MMSEDetector(uj.Frame()): (sent.received, sent.channel, sent.noise_variance),
        uj.JointReceiver(uj.Frame(), 12, 3): (sent.received,),
    }
    for model, call in calls.items():
        compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
        assert_same(compiled(*call), model(*call))
    assert not graphs
