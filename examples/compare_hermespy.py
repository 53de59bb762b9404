"""HermesPy's OFDM modem beside UnfoldedReceiver, on the same channels and noise and at the same Eb/N0.

It needs ``pip install hermespy``. The links have no code, since HermesPy's demapper gives hard bits.
"""

import itertools
import time
from dataclasses import dataclass, replace

import numpy as np
import torch
from hermespy import modem as hermes

import unfolded_jpnce as uj

SAMPLE_RATE, CARRIER, PREFIX, SUBCARRIERS, FRAMES = 960e3, 4e9, 2, 256, 4
BLOCK = FRAMES * (SUBCARRIERS + PREFIX)
CASES = list(itertools.product((3, 139), (1e-5, 1e-3)))
EBN0_DB, BLOCKS, TUNING_BLOCKS = 15, 1000, 60


def eva(speed, length):
    return uj.DelayProfileChannel(
        "EVA", SAMPLE_RATE, speed=speed, carrier_frequency=CARRIER, num_subcarriers=length
    )


@dataclass
class Ours:
    waveform: str
    speed: float

    def __post_init__(self):
        channel = eva(self.speed, SUBCARRIERS)
        ranges = channel.max_delay, channel.max_doppler
        self.frame = uj.design_frame(SUBCARRIERS, *ranges, pilot_share=0.2, waveform=self.waveform)
        self.receiver = uj.UnfoldedReceiver(self.frame, *ranges)
        self.num_bits = FRAMES * self.frame.num_bits

    def send(self, bits):
        return self.frame.add_prefix(self.frame.modulate(bits.view(len(bits), FRAMES, -1))).flatten(1)

    def receive(self, samples):
        frames = samples.view(len(samples), FRAMES, -1)[..., PREFIX:]
        return self.receiver(frames.to(torch.complex64)).bits.flatten(1)


@dataclass
class Hermes:
    """A staggered comb of pilots, least squares with linear interpolation, and zero forcing."""

    subcarriers: int
    bins_apart: int
    symbols_apart: int
    pilot_amplitude: float

    def __post_init__(self):
        def symbol(first_pilot):
            kinds = ["REFERENCE" if bin == first_pilot else "DATA" for bin in range(self.bins_apart)]
            elements = [hermes.GridElement(kind) for kind in kinds]
            repeats = self.subcarriers // self.bins_apart
            return hermes.GridResource(repeats, "CYCLIC", PREFIX / self.subcarriers, elements)

        cycle = [kind for comb in (0, 1) for kind in (comb, *[2] * (self.symbols_apart - 1))]
        pattern = list(itertools.islice(itertools.cycle(cycle), BLOCK // (self.subcarriers + PREFIX)))
        pilots = self.pilot_amplitude * 1j ** np.random.default_rng(0).integers(4, size=BLOCK)
        self.wave = hermes.OFDMWaveform(
            [symbol(0), symbol(self.bins_apart // 2), symbol(None)],
            [hermes.SymbolSection(1, pattern)],
            self.subcarriers,
            dc_suppression=False,
            pilot_sequence=hermes.CustomPilotSymbolSequence(pilots),
            modulation_order=4,
        )
        self.wave.channel_estimation = hermes.OrthogonalLeastSquaresChannelEstimation()
        self.wave.channel_equalization = hermes.OrthogonalZeroForcingChannelEqualization()
        self.num_bits = 2 * self.wave.num_data_symbols

    def send(self, bits):
        wave = self.wave
        blocks = [wave.modulate(wave.place(wave.map(row)), SAMPLE_RATE, 1) for row in bits.numpy()]
        return torch.from_numpy(np.stack(blocks))

    def receive(self, samples):
        wave, bits = self.wave, []
        for block in samples.numpy():
            estimated = wave.estimate_channel(wave.demodulate(block, SAMPLE_RATE, 1), SAMPLE_RATE, 1)
            bits.append(wave.unmap(wave.equalize_symbols(wave.pick(estimated))))
        return torch.from_numpy(np.stack(bits))


def measure(modem, speed, variance, blocks, seed):
    """Each block's BER, and the receiver's seconds a sample. The seed alone decides channels and noise."""
    generator = torch.Generator().manual_seed(seed)
    channel = eva(speed, BLOCK).sample(blocks, BLOCK, generator)
    channel = replace(channel, phase=uj.wiener_phase(blocks, BLOCK, variance, generator))
    noise = torch.randn(blocks, BLOCK, dtype=torch.complex128, generator=generator)
    bits = torch.randint(2, (blocks, modem.num_bits), dtype=torch.uint8, generator=generator)
    sent = modem.send(bits).to(torch.complex128)
    bit_energy = sent.abs().square().sum() / bits.numel()
    sent = torch.nn.functional.pad(sent, (0, BLOCK - sent.shape[-1]))
    received = channel.apply(sent) + (bit_energy / 10 ** (EBN0_DB / 10)).sqrt() * noise
    modem.receive(received[:2])  # Compiles what either library needs.
    start = time.perf_counter()
    found = modem.receive(received)
    return (found != bits).double().mean(-1), (time.perf_counter() - start) / received.numel()


torch.set_num_threads(1)
layouts = [
    Hermes(size, bins, symbols, amplitude)
    for size, bins, symbols, amplitude in itertools.product(
        (8, 16, 32, 64, 128), (4, 8, 16), (2, 4, 8), (1, 1.5, 2)
    )
    if bins < size and symbols < BLOCK // (size + PREFIX)
]
for speed, variance in CASES:
    print(f"\n{speed} m/s, phase noise variance {variance:g}, Eb/N0 {EBN0_DB} dB")
    best = min(layouts, key=lambda layout: measure(layout, speed, variance, TUNING_BLOCKS, seed=1)[0].mean())
    for modem in (best, Ours("ofdm", speed), Ours("afdm", speed)):
        rates, seconds = measure(modem, speed, variance, BLOCKS, seed=0)
        print(
            f"BER {rates.mean():.1e} ± {1.96 * rates.std() / BLOCKS**0.5:.1e}, {modem.num_bits / BLOCK:.2f} "
            f"bits a sample, {1e6 * seconds:.1f} µs a sample: {modem}",
            flush=True,
        )
