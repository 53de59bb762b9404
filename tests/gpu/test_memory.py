"""`memory_limit` holds on the device."""

import pytest

from tests.gpu.memory import MODELS, share_of_limit

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_jpnce.OutsideTrainingWarning")


@pytest.mark.parametrize("name", MODELS)
def test_the_limit_holds(name, device):
    # Counting is slow on a CPU, so there the chunks are few and small.
    assert share_of_limit(name, device, (128 if device.type == "cuda" else 8) * 2**20) < 1
