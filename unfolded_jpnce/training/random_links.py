"""The links on which the unfolded receiver is trained. They need Sionna, and leave TDL-C and CDL-C out."""

import cmath
import math
import random
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

import torch

from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.link.channel import TapChannel
from unfolded_jpnce.link.fading import ChannelModel, JakesChannel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.oscillator import StandardOscillator
from unfolded_jpnce.link.pilots import choose_pilots
from unfolded_jpnce.link.qam import bits_per_symbol
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.link.sionna_mix import SionnaMix
from unfolded_jpnce.link.stream_frames import check_pilots_apart, design_streams

Choice = TypeVar("Choice")

_SPACING, _CARRIER = 15e3, 30e9
_PROFILES = ("TDL-A", "TDL-A", "TDL-A", "TDL-B", "TDL-B", "TDL-B", "TDL-D", "TDL-E")
_ARRAY_PROFILES = ("CDL-A", "CDL-B", "CDL-B", "CDL-D")
# Each choice, and how often it is drawn.
_SIZES = {128: 2, 180: 1, 256: 12, 384: 1, 512: 2, 1024: 1}
_ORDERS = {4: 6, 16: 8, 64: 4, 256: 2}
_ANTENNAS = {1: 24, 2: 3, 4: 2, 8: 1}
# Streams and antennas, for the share of the links that have streams.
_ARRAYS = {(2, 1): 1, (2, 2): 10, (2, 4): 4, (2, 8): 1, (3, 4): 2, (4, 4): 2, (4, 8): 2}
_STREAMS_SHARE = 0.3
# Where all links have streams, there is room for more with spare antennas.
_ARRAYS_OF_STREAMS_ONLY = {**_ARRAYS, (2, 2): 8, (2, 4): 8}
_WAVEFORMS = {"afdm": 14, "ofdm": 3, "otfs": 2, "ocdm": 1}
# Pilot patterns need only be fair here.
_PILOT_TRIALS = 20


@dataclass(frozen=True)
class CodedLink:
    """A link, and the code of its frames if they have one."""

    link: Link
    code: LDPCCode | None


def code_for(frame: Frame, rate: float | None) -> LDPCCode | None:
    """The code that makes one block of each frame."""
    if not rate:
        return None
    return LDPCCode(round(rate * frame.num_bits), frame.num_bits, bits_per_symbol(frame.qam_order))


class _Late(ChannelModel):
    """A channel that arrives up to ``most`` samples into its range, as after a coarse synchronisation."""

    def __init__(self, channel: ChannelModel, most: int, length: int) -> None:
        self._channel, self._most = channel, most
        first, last = channel.resolved_pulse(length).lags
        self.max_delay, self.max_doppler, self.lags = (
            channel.max_delay + most,
            channel.max_doppler,
            (first, last + most),
        )
        self.pulse, self.rolloff = channel.pulse, channel.rolloff

    def sample(self, num_frames: int, num_subcarriers: int, generator: torch.Generator) -> TapChannel:
        early = self._channel.sample(num_frames, num_subcarriers, generator)
        first_lag = early.lags[0] + int(torch.randint(self._most + 1, (), generator=generator))
        return TapChannel(values=early.propagation_taps(), first_lag=first_lag, phase=early.phase)


@cache
def random_link(seed: int, streams_only: bool = False) -> CodedLink:
    """A link that can carry data."""
    draw = random.Random(seed)

    def pick(choices: dict[Choice, int]) -> Choice:
        return draw.choices(list(choices), list(choices.values()))[0]

    size, order, antennas, waveform = pick(_SIZES), pick(_ORDERS), pick(_ANTENNAS), pick(_WAVEFORMS)
    # By the seed's digits, so that the redraws of a link that cannot work keep its kind.
    has_streams = streams_only or seed % 10 >= 10 * (1 - _STREAMS_SHARE)
    streams, antennas = (
        pick(_ARRAYS_OF_STREAMS_ONLY if streams_only else _ARRAYS) if has_streams else (1, antennas)
    )
    order = order if antennas >= streams else 4
    delay = draw.randint(2, min(20, max(2, size // (20 if order <= 16 else 36) * 2 // (streams + 1))))
    doppler = draw.uniform(0.6, 1.4) if draw.random() < 0.7 else math.exp(draw.uniform(-3, 1))
    is_designed = waveform != "afdm" or draw.random() < 0.4
    if order > 16 and not is_designed:
        # With no guard round the pilots, dense constellations need a slow channel.
        doppler *= draw.uniform(0.1, 0.5)
    try:
        share = draw.uniform(0.16, 0.3) * math.sqrt(256 / size)
        frames = (
            design_streams(streams, size, delay, doppler, share, order, waveform=waveform)
            if is_designed
            else _unguarded_frames(draw, streams, size, delay, doppler, share, order)
        )
    except ValueError:
        return random_link(seed + 10**6, streams_only)
    link = (_one_stream if streams == 1 else _several_streams)(draw, frames, delay, doppler)
    if order <= 16 and draw.random() < 0.1:
        name = draw.choice(("tr38803", "r1-163984-a"))
        link = replace(link, oscillator=StandardOscillator(name, _CARRIER, size * _SPACING))
    rate = draw.triangular(0.25, 0.9, 0.5 if order <= 16 else 0.67) if draw.random() < 0.8 else None
    rate = rate if antennas >= streams else draw.uniform(0.25, 0.5)
    return CodedLink(replace(link, num_antennas=antennas), code_for(frames[0], rate))


def _one_stream(draw: random.Random, frames: list[Frame], delay: int, doppler: float) -> Link:
    offset = draw.uniform(-0.7, 0.7) * doppler * (draw.random() < 0.1)
    channel = _random_channel(draw, frames[0].num_subcarriers, delay, doppler - abs(offset), _PROFILES)
    return Link(frames[0], channel, frequency_offset=offset)


def _several_streams(draw: random.Random, frames: list[Frame], delay: int, doppler: float) -> Link:
    """From one transmitter, or from users that may be late and off the carrier."""
    shared, profiles = draw.random() < 0.3, _ARRAY_PROFILES if draw.random() < 0.25 else _PROFILES
    late, offset = ((not shared and draw.random() < 0.3) * most for most in (delay // 2, doppler / 2))
    return Link(
        frames,
        _random_channel(
            draw, frames[0].num_subcarriers, max(2, delay - int(late)), doppler - offset, profiles
        ),
        phase_noise_at=draw.choice(("receiver", "transmitter")),
        shared_oscillator=shared,
        stream_delays=[draw.randint(0, min(int(late), delay - 2)) for _ in frames],
        stream_offsets=[draw.uniform(-offset, offset) for _ in frames],
    )


def _random_channel(
    draw: random.Random, size: int, delay: int, doppler: float, profiles: tuple[str, ...]
) -> ChannelModel:
    if draw.random() < 0.12:
        return JakesChannel(draw.choice((3, 6, 20)), delay, doppler, draw.choice((None, "sinc")), min_paths=1)
    late, rate = draw.randint(1, delay - 1) * (draw.random() < 0.15), size * _SPACING
    speed, pulse = doppler * _SPACING * 3e8 / _CARRIER, draw.choice(("sinc", "sinc", "sinc", "raised_cosine"))
    spreads = 0.03 * (delay - late) / rate, 0.25 * (delay - late) / rate
    mix = SionnaMix(profiles, spreads, (speed / 4, speed), delay - late, _CARRIER, rate, size, pulse)
    return _Late(mix, late, size) if late else mix


def _unguarded_frames(
    draw: random.Random, streams: int, size: int, delay: int, doppler: float, share: float, order: int
) -> list[Frame]:
    """Pilots in a few bins that the streams share, with phases of their own."""
    count = draw.choice((*range(3, 10), 16)) + 2 * (streams - 1)
    frame = choose_pilots(size, delay, doppler, count, trials=_PILOT_TRIALS, qam_order=order)
    frames = [replace(frame, pilot_amplitude=math.sqrt(share / (1 - share) * (size - count) / count))]
    for _ in range(1, streams):
        phases = [cmath.exp(2j * math.pi * draw.random()) for _ in range(count)]
        frames.append(replace(frames[0], pilot_values=phases))
    check_pilots_apart(frames, delay, doppler)
    return frames
