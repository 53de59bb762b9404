"""How well a reference signal tells delay-Doppler cells apart."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import chunk_length
from unfolded_jpnce._core.checks import check_integer, check_number, check_signal
from unfolded_jpnce._core.numerics import energy, power
from unfolded_jpnce.link.transform import extension

# The spectra of a block of frames should stay near the cache.
_CPU_BLOCK_BYTES = 32 * 2**20
_MOST_OVERSAMPLING = 4096
# Above this two cells differ by under a fifth of their energy, which phase noise or a weak path masks.
AMBIGUITY_LIMIT = 0.9


class AmbiguousReferenceWarning(UserWarning):
    """Two delay-Doppler cells give nearly the same received signal.

    Estimators give it where the correlation of two cells, from 0 to 1, is above 0.9. Paths may then be
    misplaced. :func:`choose_pilots` finds better pilots.

    Example:
        >>> import unfolded_jpnce as uj
        >>> import warnings
        >>> one_pilot = uj.Frame(pilot_indices=[0]).pilot_signal()
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     estimate = uj.FastJPNCE(64, max_delay=12, max_doppler=3)(one_pilot, one_pilot)
        >>> caught[0].category.__name__
        'AmbiguousReferenceWarning'
    """


@dataclass(frozen=True)
class Ambiguity:
    """The two most alike delay-Doppler cells, as :func:`reference_ambiguity` finds them.

    Attributes:
        correlation: Of the signals that they give, from 0 to 1.
        first_cell: Its delay [samples] and its Doppler [subcarrier spacings].
        second_cell: The same of the other.

    Example:
        >>> import unfolded_jpnce as uj
        >>> found = uj.reference_ambiguity(uj.Frame(pilot_indices=[0]).pilot_signal(), 12, 3)
        >>> round(found.correlation, 2), found.first_cell[0]
        (1.0, 0)
    """

    correlation: float
    first_cell: tuple[int, float]
    second_cell: tuple[int, float]


def doppler_spectrum(products: Tensor, reach: int, oversampling: int) -> Tensor:
    """``Σ_n products[n] exp(−j2πkn/N)`` at ``k = −reach … reach`` steps of ``1/oversampling``."""
    size = products.shape[-1] * oversampling
    bins = torch.arange(-reach, reach + 1, device=products.device) % size
    spectrum: Tensor = torch.fft.fft(products, size)
    return spectrum.index_select(-1, bins)


def reference_ambiguity(
    reference: Tensor,
    max_delay: int,
    max_doppler: float,
    c1: float | None = None,
    *,
    doppler_margin: float = 0.0,
    oversampling: int = 1,
) -> Ambiguity:
    """The largest correlation between delay 0 and any other cell of the search grid.

    With a cyclic prefix only the difference between two cells matters, so that covers all pairs.

    Args:
        reference: ``(..., N)``. The worst frame counts; silent and non-finite ones are passed over.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        c1: The chirp rate, where the prefix is not plain cyclic.
        doppler_margin: How far the grid reaches beyond ``max_doppler``.
        oversampling: Doppler points in a cell; above 1 it finds matches between the cells too.

    Example:
        >>> import unfolded_jpnce as uj
        >>> round(uj.reference_ambiguity(uj.Frame().pilot_signal(), 12, 3).correlation, 2)
        0.21
    """
    length = check_signal("reference", reference).shape[-1]
    check_integer("max_delay", max_delay, 0, length - 1)
    check_integer("oversampling", oversampling, 1, _MOST_OVERSAMPLING)
    edge = check_number("max_doppler", max_doppler, 0) + check_number("doppler_margin", doppler_margin, 0)
    # Dopplers that are N apart are the same.
    reach = math.floor(min(2 * edge, length) * oversampling)
    frames = reference.detach().reshape(-1, length)
    worst = frames.real.new_zeros(max_delay + 1, 2 * reach + 1)
    samples = torch.arange(length, device=frames.device)
    block = chunk_length(frames, 4 * length * oversampling * frames.element_size(), _CPU_BLOCK_BYTES)
    for start in range(0, len(frames), block):
        part = frames[start : start + block]
        part = part / part.abs().amax(-1, keepdim=True)
        part = part / energy(part).sqrt().unsqueeze(-1)
        for delay in range(max_delay + 1):
            index, factor = extension(samples - delay, c1 or 0.0, part)
            match = doppler_spectrum(part * (part[:, index] * factor).conj(), reach, oversampling)
            worst[delay] = worst[delay].maximum(power(match).nan_to_num(0.0).amax(0))
    worst[0, max(0, reach - oversampling + 1) : reach + oversampling] = 0
    delay, column = divmod(int(worst.argmax()), worst.shape[1])
    shift = (column - reach) / oversampling
    start_doppler = math.copysign(max(0.0, abs(shift) - edge), -shift) + 0.0
    correlation = min(1.0, math.sqrt(float(worst.max())))
    return Ambiguity(correlation, (0, start_doppler), (delay, start_doppler + shift))
