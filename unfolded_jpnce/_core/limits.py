"""Sizes and counts beyond any link's. Past them a call would only keep its user waiting, and then fail."""

import torch

from unfolded_jpnce._core.checks import DEFAULT_MEMORY_LIMIT, check_integer, check_memory, check_number

MOST_SUBCARRIERS = 2**20
MOST_PATHS = 2**16
# Of a loop that may have to run them all.
MOST_ITERATIONS = 100_000
# What a training draws: links in all, and frames and samples at once.
MOST_LINKS, MOST_BATCH_FRAMES, MOST_BATCH_SAMPLES = 100_000, 2**20, 2**27
# Beyond these, powers overflow single precision.
LOWEST_SNR_DB, LARGEST_AMPLITUDE = -300, 1e15
# With more, the phase of one sample says nothing of the next [rad² a sample].
_MOST_PHASE_NOISE = 100


def check_iterations(name: str, value: object, minimum: int = 1) -> int:
    return check_integer(name, value, minimum, MOST_ITERATIONS)


def check_phase_noise(value: object) -> float:
    return check_number("phase_noise_variance", value, 0, _MOST_PHASE_NOISE)


def check_frequency(name: str, value: object) -> float:
    """A carrier or a sample rate [Hz]."""
    return check_number(name, value, 1e-3, 1e18)


def check_drawn(num_frames: object, num_samples: object, sample_bytes: float, device: torch.device) -> None:
    """Refuse to draw more at once than the whole memory of the device holds."""
    count = check_integer("num_frames", num_frames, 0, 2**40)
    if (
        needed := count * check_integer("the length", num_samples, 0, 2**40) * sample_bytes
    ) > DEFAULT_MEMORY_LIMIT:
        import psutil

        whole = torch.cuda.mem_get_info(device)[1] if device.type == "cuda" else psutil.virtual_memory().total
        subject = f"drawing {num_frames:,} frames of {num_samples:,} samples"
        check_memory(subject, needed, whole, "that is all there is, so draw fewer at a time")
