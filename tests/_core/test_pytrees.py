"""Torch's tools look into every result."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.data import DataLoader, default_collate

import unfolded_jpnce as uj
from tests._core.test_movable import results, tensors
from tests.support import frames


def test_the_leaves_are_the_tensors_and_the_rest_is_kept():
    for result in results().values():
        assert sorted(map(id, tree_leaves(result))) == sorted(map(id, tensors(result)))
        copy = tree_map(torch.clone, result)
        assert (type(copy), repr(copy)) == (type(result), repr(result))
        assert_close(tensors(copy), tensors(result), equal_nan=True)


def test_a_data_loader_stacks_results():
    for result in results().values():
        (batch,) = DataLoader([result] * 3, batch_size=3)
        assert type(batch) is type(result)
        assert_close(tensors(batch), [torch.stack([part] * 3) for part in tensors(result)], equal_nan=True)


def test_stacked_channels_are_still_channels():
    link = uj.Link(channel=uj.JakesChannel(pulse="sinc"))
    channels = [frames(2, seed=seed, link=link).channel for seed in range(3)]
    batch = default_collate([{"channel": channel} for channel in channels])["channel"]
    assert_close(batch.taps(), torch.stack([channel.taps() for channel in channels]))


def test_vmap_takes_a_result_as_its_argument():
    channel = frames(3).channel
    assert_close(torch.vmap(lambda one: one.energy())(channel), channel.energy())


def test_unlike_results_make_no_batch():
    channel = frames(1).channel
    with pytest.raises(ValueError, match="differ in c1 make no batch"):
        default_collate([channel, replace(channel, c1=0.3)])
    with pytest.raises(TypeError, match="a PathChannel and a TapChannel"):
        default_collate([channel, results()["TapChannel"]])
