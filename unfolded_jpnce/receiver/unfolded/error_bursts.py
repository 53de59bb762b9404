"""Error bursts: adjacent symbols that cross a null of the channel, and settle on wrong points together.

Each agrees with its neighbours, so its LLRs are large. But their bins keep more of the residual than others.
"""

from torch import Tensor

from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.link.transform import extended
from unfolded_jpnce.receiver.beliefs import level_spacing
from unfolded_jpnce.receiver.unfolded.model import LinkModel

# The residual's power is averaged over this many bins on each side. Noise gives this quantile of the means.
_REACH, _NOISE_QUANTILE = 8, 0.1
# A burst has this many times that power, and an energy above it that the model's own error does not reach
# [squared spacings of the levels].
_OVER_NOISE, _LEAST_ENERGY = 3.0, 0.2
# With this variance a symbol expects the wrong bits that those of bursts have [squared spacings].
_BURST_VARIANCE = 0.6


def burst_variance(model: LinkModel, residual: Tensor, noise: Tensor, strength: Tensor) -> Tensor:
    """The least variance of each data symbol ``(B, U, S)``, which is 0 outside the bursts.

    ``residual (B, A, N)`` is what the decided frame leaves, and ``noise (B, A)`` weighs the antennas.
    ``strength (B, U)`` is each stream's gain.
    """
    unit, width = level_spacing(2**model.demapper.bits_per_symbol) ** 2, 2 * _REACH + 1
    weights = (noise + 1e-12).reciprocal().unsqueeze(-1)
    bins = extended(model.waveform.demodulate(residual), (-_REACH, _REACH), 0.0)
    means = ((weights * power(bins)).sum(1) / weights.sum(1)).unfold(-1, width, 1).mean(-1)
    floor = means.sort().values[:, int(_NOISE_QUANTILE * model.length), None]
    threshold = _OVER_NOISE * floor + (_LEAST_ENERGY * unit / width) * strength
    in_burst = means[:, model.data_bins] > threshold.unsqueeze(-1)
    return _BURST_VARIANCE * unit * in_burst.to(means.dtype)
