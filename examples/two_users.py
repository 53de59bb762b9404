"""A two-user uplink: each user has its own channel, oscillator, power, delay and carrier offset."""

import torch

import unfolded_jpnce as uj

generator = torch.Generator().manual_seed(0)

# The ranges cover the channel's 4 samples and 1 subcarrier, and the second user's delay and offset.
frames = uj.design_streams(2, 256, max_delay=6, max_doppler=1.25, pilot_share=0.25)
link = uj.Link(
    frames,
    uj.JakesChannel(20, max_delay=4, max_doppler=1, pulse="sinc"),
    num_antennas=2,
    stream_gains_db=[0, -6],
    stream_delays=[0, 2],
    stream_offsets=[0, 0.25],
)
code = uj.LDPCCode(k=256, n=frames[0].num_bits, bits_per_symbol=2)

message = torch.randint(2, (64, 2, code.k), dtype=torch.uint8, generator=generator)
sent = link.simulate(64, 13, phase_noise_variance=3e-4, generator=generator, bits=code.encode(message))

receiver = uj.UnfoldedReceiver(frames, 6, 1.25, pulse="sinc", num_antennas=2, code=code)
result = receiver(sent.received)

for user in range(2):
    own = result.stream(user)
    right = (own.message == message[:, user]).all(-1)
    gain_db = 10 * (own.channel.energy().mean() / 256).log10()
    print(
        f"user {user}: {right.sum()} of 64 blocks right, {own.reliable.sum()} reliable, gain {gain_db:.1f} dB"
    )
