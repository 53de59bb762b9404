"""Finding the layout at which Sionna's OFDM does best, on blocks of its own."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_jpnce._core.batching import select
from unfolded_jpnce.coding.ldpc import HIGHEST_RATE, LOWEST_RATE
from unfolded_jpnce.link.channel import Channel, TapChannel
from unfolded_jpnce.link.qam import QAM_ORDERS, bits_per_symbol
from unfolded_jpnce.modems.block_code import ShuffledCode
from unfolded_jpnce.modems.modem import received_through
from unfolded_jpnce.modems.sionna_ofdm import OFDMLayout, OracleSionnaOFDM

# Beyond its information bits, the 5G code needs about this share of its parity bits from the demapper,
# give or take the second.
_CODE_MARGIN, _CODE_SCATTER = 0.2, 0.1
# Shorter symbols leave no room for a comb of pilots beside a prefix. Longer ones save next to nothing of
# it, and Sionna's estimator takes the cube of their length.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 12, 320
# The examples of a longer block take gigabytes, and the search takes hours.
LONGEST_BLOCK = 1280
# The sparsest constellations that can carry the bits; a denser one only adds to the demapper's loss.
_ORDERS_TRIED = 2
_SYMBOL_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# Of the channel's last lag.
_PREFIX_SHARES = (0, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1)
_CHOICES: dict[str, list[Any]] = {
    "spacing": [2, 3, 4, 6, 8, 12, 16, 24, 32],
    "boost": [0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0],
    "advance": [0.0, 0.15, 0.3, 0.5],
    "order": ["f-t", "t-f"],
}


def best_ofdm(
    examples: Channel, noise: Tensor, noise_variance: float, information_bits: int
) -> OracleSionnaOFDM:
    """The layout that loses the fewest of the blocks that ``noise`` is for.

    ``examples`` holds their channels first, and any number more for the statistics.
    """
    samples, span, streams = noise.shape[-1], examples.lags[1], examples.phase.shape[1]
    folded = TapChannel(values=examples.taps(), first_lag=examples.lags[0], phase=0 * examples.phase)
    folded, noise = folded.to(torch.complex64), noise.to(torch.complex64)
    channels = select(folded, slice(len(noise)))

    def llrs(modem: OracleSionnaOFDM, bits: Tensor) -> Tensor:
        return modem.llrs(received_through(channels, modem.transmit(bits), noise, noise_variance))

    def random_bits(count: int) -> Tensor:
        return torch.randint(2, (len(noise), streams, count), generator=torch.Generator().manual_seed(1))

    @cache
    def likely_losses(layout: OFDMLayout) -> float:
        """From what the LLRs carry: decoding takes longer, and judges by the few blocks that fail."""
        if not _fits(layout, samples, information_bits):
            return math.inf
        bits = random_bits(layout.coded_bits(samples))
        carried = 1 - softplus(llrs(OracleSionnaOFDM(layout, folded), bits) * (1 - 2 * bits)) / math.log(2)
        spare = (carried.sum(-1) - information_bits) / (bits.shape[-1] - information_bits)
        return float(((_CODE_MARGIN - spare) / _CODE_SCATTER).sigmoid().mean())

    def losses(modem: OracleSionnaOFDM) -> int:
        code, message = (
            ShuffledCode(information_bits, modem.coded_bits, modem.bits_per_symbol),
            random_bits(information_bits),
        )
        return int((code.decode(llrs(modem, code.encode(message))) != message).any(-1).sum())

    counts = [count for count in _SYMBOL_COUNTS if _SHORTEST_PERIOD <= samples // count <= _LONGEST_PERIOD]
    choices = {
        "symbols": counts,
        "prefix": sorted({math.ceil(span * share) for share in _PREFIX_SHARES}),
        **_CHOICES,
    }
    orders = [
        order
        for order in QAM_ORDERS[1:]
        if information_bits < HIGHEST_RATE * samples * bits_per_symbol(order)
    ]
    finalists = []
    for order in orders[:_ORDERS_TRIED] if counts else ():
        starts = (OFDMLayout(count, math.ceil(span / 8), order, num_streams=streams) for count in counts)
        best = _descended(min(starts, key=likely_losses), choices, likely_losses)
        # Maximum likelihood is too slow to search with, and one stream gains nothing by it.
        for detector in ("lmmse", "ml")[:streams] if likely_losses(best) < math.inf else ():
            finalists.append(OracleSionnaOFDM(replace(best, detector=detector), folded))
    if not finalists:
        raise ValueError(f"no OFDM layout carries {information_bits} bits in {samples} samples")
    return min(finalists, key=losses)


def _descended(
    best: OFDMLayout, choices: dict[str, list[Any]], cost: Callable[[OFDMLayout], float]
) -> OFDMLayout:
    """Move one choice at a time to a neighbouring value, until none helps."""
    earlier = None
    while best != earlier:
        earlier = best
        for name, values in choices.items():
            place = values.index(getattr(best, name))
            near = [replace(best, **{name: value}) for value in values[max(0, place - 1) : place + 2]]
            best = min(best, *near, key=cost)
    return best


def _fits(layout: OFDMLayout, samples: int, information_bits: int) -> bool:
    if (
        layout.subcarriers(samples) < max(layout.spacing, layout.prefix)
        or layout.spacing <= layout.num_streams
    ):
        return False
    return LOWEST_RATE <= information_bits / layout.coded_bits(samples) <= HIGHEST_RATE
