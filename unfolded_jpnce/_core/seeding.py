"""Generators for streams of frames that must never coincide."""

from enum import IntEnum

import numpy as np
import torch


class Purpose(IntEnum):
    """Keeps training, validation and reported frames apart, whatever seeds a user picks."""

    TRAINING = 1
    VALIDATION = 2
    EVALUATION = 3
    BENCHMARK = 4
    RECORDING = 5
    COVARIANCE = 6


def seeded_generator(purpose: Purpose, *keys: int) -> torch.Generator:
    """A CPU generator that depends on ``purpose`` and ``keys`` alone."""
    words = np.random.SeedSequence([int(purpose), len(keys), *keys]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(words[0]))
