"""Torch's own tools take the unfolded models on the device."""

import pytest
import torch
from torch.utils.data import DataLoader

from tests.gpu.traced import USUAL, assert_same, check_compile, check_export, check_vmap
from tests.support import frames
from unfolded_jpnce._core.batching import tensors_in

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_jpnce.OutsideTrainingWarning")


@pytest.mark.parametrize("name", USUAL)
def test_export(name, device, tmp_path):
    check_export(name, device, tmp_path)


@pytest.mark.parametrize("name", USUAL)
def test_compile(name, device):
    check_compile(name, device, "inductor")


@pytest.mark.parametrize("name", USUAL)
def test_vmap(name, device):
    check_vmap(name, device)


def test_a_data_loader_pins_results(gpu):
    items = [frames(1, seed=seed) for seed in range(2)]
    (batch,) = DataLoader(items, batch_size=2, pin_memory=True)
    assert all(part.is_pinned() for part in tensors_in(batch))
    assert_same(batch.to(gpu, non_blocking=True).cpu(), torch.utils.data.default_collate(items))
