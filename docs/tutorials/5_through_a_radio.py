# %% [markdown]
# # Send and receive through a radio
#
# A radio gives you no frames, only a stream of samples: late, off frequency, on another clock, and with gaps.
# Here you send packets as a file that a software-defined radio can play, and get them back from a recording.
# A few lines of NumPy stand in for the two radios.

# %%
import os

# These few frames would not repay compiling the CPU kernels. Leave this line out for real work.
os.environ.setdefault("UNFOLDED_JPNCE_KERNELS", "0")

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal

import unfolded_jpnce as uj

# %% [markdown]
# ## Transmit
#
# `PacketTransmitter` scrambles, codes and frames packets of bytes. The waveform has four samples to each of
# the link's, and is written as interleaved float32, which most radios' tools read.

# %%
packets = [f"Line {number} rides on chirps.".encode() for number in range(12)]
waveform = np.concatenate(list(uj.PacketTransmitter(oversampling=4).send(packets)))

folder = Path("runs/tutorial")
folder.mkdir(parents=True, exist_ok=True)
waveform.tofile(folder / "tx.cf32")

# %% [markdown]
# ## The radios
#
# With real ones, play `tx.cf32` at 3.84 MS/s and record at the same rate. Then skip this cell, and load your
# recording in the next. Use a cable and an attenuator, or a band in which you may transmit.

# %%
random = np.random.default_rng(0)
signal = np.pad(np.fromfile(folder / "tx.cf32", np.complex64), (3000, 3000))
signal = scipy.signal.lfilter([1, 0, 0, 0, 0, 0, 0.5j, 0, 0, 0, 0, 0, 0, -0.25], 1, signal)  # three paths
level, time = np.abs(signal[3000:-3000]).mean(), np.arange(len(signal))
signal *= np.exp(2j * np.pi * 20e3 / 3.84e6 * time)  # carriers 20 kHz apart
signal *= np.exp(1j * np.cumsum(random.normal(0, 5e-3, len(time))))  # phase noise
signal += 0.1 * level  # DC
signal += 0.2 * level * random.normal(size=2 * len(time)).view(complex)  # noise
signal = np.delete(signal, slice(10_000, 10_300))  # the driver drops 300 samples
signal.astype(np.complex64).tofile(folder / "simulated.cf32")

# %%
recording = np.fromfile(folder / "simulated.cf32", np.complex64)
figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.2), layout="constrained")
left.plot(np.arange(len(recording)) / 3.84e3, np.abs(recording), linewidth=0.3)
left.set(xlabel="Time [ms]", ylabel="Magnitude", title="The recording")
right.psd(recording, Fs=3.84)
right.set(xlabel="Frequency [MHz]", ylabel="Power density [dB]", title="Its spectrum")
plt.show()

# %% [markdown]
# ## Receive
#
# `PacketReceiver` takes a whole recording, or blocks as a driver delivers them. It reads the constellation
# and the code rate from the signal, and yields the packets whose checks hold.

# %%
receiver = uj.PacketReceiver(oversampling=4)
for packet in receiver.receive(np.array_split(recording, 10)):
    print(packet.decode())

# %% [markdown]
# The drop cost the packet that it fell in. The summary reports it. The carrier's offset is in subcarrier
# spacings, which here are 3,750 Hz.

# %%
print(receiver.summary)
print(receiver.summary.drops)

# %% [markdown]
# ## When nothing decodes
#
# Ask the receiver why. This recording has I and Q swapped, a common mistake.

# %%
print(receiver.diagnose(1j * recording.conj()))

# %% [markdown]
# ## A whole file
#
# The command line adds a checksum and repair frames, so that such a drop loses nothing:
#
# ```sh
# unfolded-jpnce send README.md runs/tutorial/file.cf32 --oversampling 4
# unfolded-jpnce receive runs/tutorial/file.cf32 --oversampling 4 --output runs/tutorial/copy.md
# ```
#
# [Send through a radio](../guides/radio.md) has the pipes to a radio's own tools, and `RadioReceiver` for
# frames of your own, with their bits and channels.
# Next: [find targets](6_find_targets.py).
