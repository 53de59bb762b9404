# %% [markdown]
# # Design a frame and decode a 3GPP link
#
# The paper's frame spends 99% of its energy on pilots. Here you design one that carries coded data, and
# decode it after a 3GPP channel at 500 km/h. The channel is Sionna's, so this needs
# `pip install ".[sionna]"`.

# %%
import os

# These few frames would not repay compiling the CPU kernels. Leave this line out for real work.
os.environ.setdefault("UNFOLDED_JPNCE_KERNELS", "0")

import matplotlib.pyplot as plt
import torch

import unfolded_jpnce as uj

# %% [markdown]
# ## The channel sets the ranges
#
# At 30 GHz and 140 m/s the Doppler is nearly one subcarrier spacing, so the channel changes within a frame.

# %%
channel = uj.SionnaChannel("TDL-C", delay_spread=300e-9, speed=140, sample_rate=3.84e6, num_subcarriers=256)
print(channel)

# %% [markdown]
# ## Design the frame
#
# `design_frame` picks the chirp, the pilots, any guard bins and the prefix for those ranges. If no frame can
# work, it says what to change.

# %%
frame = uj.design_frame(256, channel.max_delay, channel.max_doppler, pilot_share=0.2, qam_order=4)
print(f"{frame.num_bits} bits a frame, pilots in bins {frame.pilot_indices}, prefix {frame.prefix_length}")
try:
    uj.design_frame(256, channel.max_delay, channel.max_doppler, pilot_share=0.001)
except ValueError as error:
    print(error)

# %% [markdown]
# ## Send coded blocks
#
# Each frame carries one block of the 5G LDPC code, at rate 1/2. At 8 dB too many symbols are wrong for a
# receiver to learn the channel from them without the code's help.

# %%
count = 4 if os.environ.get("TUTORIAL_SHORT") else 32
generator = torch.Generator().manual_seed(0)
code = uj.LDPCCode(k=frame.num_bits // 2, n=frame.num_bits, bits_per_symbol=2)
message = torch.randint(2, (count, code.k), dtype=torch.uint8, generator=generator)
link = uj.Link(frame, channel)
sent = link.simulate(count, 8, phase_noise_variance=1e-4, generator=generator, bits=code.encode(message))

# %% [markdown]
# ## Decode
#
# The receiver is told the ranges, the pulse through which it sees delays between the samples, and the code.
# It learns the channel, the phase noise and the noise level from each frame, with the decoder in the loop.

# %%
receiver = uj.UnfoldedReceiver(frame, **link.receiver_settings(), code=code)
result = receiver(sent.received)
print(result)
print("Layers of each frame:", result.channel.iterations.tolist())
result.plot()
plt.show()

# %% [markdown]
# A frame is `reliable` when its parity checks hold, so you have that verdict on a real link too. Here you can
# check it. The two others detect first and decode afterwards: `JointReceiver`, and a detector that is given
# the true channel.

# %%
joint = uj.JointReceiver(frame, **link.receiver_settings(), max_passes=1)
detector = uj.EPDetector(frame)
found = {
    "UnfoldedReceiver": result,
    "JointReceiver": code.soft_decode(joint(sent.received).llr),
    "True channel": code.soft_decode(detector(sent.received, sent.channel, sent.noise_variance).llr),
}
for name, each in found.items():
    lost, flagged = (each.message != message).any(-1), ~each.reliable
    print(f"{name:18}{lost.sum():3} of {count} blocks lost, {(lost & flagged).sum()} of them flagged")

# %% [markdown]
# ## The channel that it found
#
# A 3GPP channel is not a few paths: its power is spread over delay and Doppler. The shades are the truth,
# and the contours are the estimate. A frame stops as soon as it decodes, so this estimate is only as good as
# decoding needed. Weak phase noise looks much like the fading, so the phase track shows little of it.

# %%
print(f"NMSE: {uj.nmse_db(result.channel, sent.channel):.1f} dB")
result.channel.plot(0, truth=sent.channel)
plt.show()

# %% [markdown]
# So few frames give only a rough error rate; [error rates](../reference/error_rates.md#coded-links)
# has longer runs.
# Next: [go through a radio](5_through_a_radio.py).
