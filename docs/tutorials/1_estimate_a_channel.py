# %% [markdown]
# # A first estimate
#
# A signal reaches a moving receiver along several paths, each with its own delay and Doppler shift. The
# receiver's oscillator then rotates all of it by a wandering phase. Here you simulate the paper's link, and
# find the paths and the phase from frames whose content is known.

# %%
import os

# These few frames would not repay compiling the CPU kernels. Leave this line out for real work.
os.environ.setdefault("UNFOLDED_JPNCE_KERNELS", "0")

import matplotlib.pyplot as plt
import torch

import unfolded_jpnce as uj

# %% [markdown]
# ## Send some frames
#
# The default link has frames of 64 samples with five pilots, and three paths with delays up to 12 samples and
# Dopplers up to 3 subcarrier spacings. Each frame gets a channel of its own. The phase takes a random step of
# variance σ² at every sample.

# %%
generator = torch.Generator().manual_seed(1)
sent = uj.Link().simulate(16, snr_db=10, phase_noise_variance=1e-3, generator=generator)
print(sent)

# %% [markdown]
# ## Estimate
#
# An estimator is told how long a frame is and how far to search. It is given the received frames and what was
# sent. It works out the number of paths, the noise level and σ² by itself.

# %%
estimator = uj.FastJPNCE(num_subcarriers=64, max_delay=12, max_doppler=3)
estimate = estimator(sent.received, sent.reference)
print(estimate)

# %% [markdown]
# `at_edge` counts frames with a path at the end of a range; this channel does reach the delay of 12.
#
# A simulation knows the truth, so you can draw it beside the estimate. A marker's area follows the path's
# gain. On a capture of your own, leave `truth` out.

# %%
estimate.plot(0, truth=sent.channel)
plt.show()

# %% [markdown]
# The paths come strongest first. `Units` turns samples and subcarrier spacings into seconds and hertz.

# %%
units = uj.Units(sample_rate=960e3, num_subcarriers=64)
delays = 1e6 * units.seconds_from_delay(estimate.delays[0])
dopplers, errors = units.hz_from_doppler(estimate.dopplers[0]), units.hz_from_doppler(estimate.doppler_std[0])
for path in range(estimate.num_paths[0]):
    gain = estimate.gains[0, path].abs()
    print(f"gain {gain:.2f} at {delays[path]:5.2f} µs and {dopplers[path]:+6.0f} ± {errors[path]:.0f} Hz")

# %% [markdown]
# ## Compare with the paper's algorithm
#
# All estimators are called in the same way. Their score is the normalised mean squared error (NMSE) of the
# channel, and the Cramér-Rao bound is the least that any of them can expect.

# %%
estimators = {
    "JPNCESBL, the paper's": uj.JPNCESBL(64, 12, 3, phase_noise_variance=1e-3),
    "UnfoldedJPNCE": uj.UnfoldedJPNCE.pretrained(phase_noise_variance=None),
    "FastJPNCE": estimator,
}
for name, each in estimators.items():
    print(f"{name:22}{uj.nmse_db(each(sent.received, sent.reference), sent.channel):6.1f} dB")
bound = uj.cramer_rao_bound(sent.channel, sent.reference, sent.noise_variance, 1e-3)
print(f"{'Bound':22}{10 * (bound.sum() / sent.channel.energy().sum()).log10():6.1f} dB")

# %% [markdown]
# ## When the ranges are wrong
#
# Search only half of the delays, and some paths lie outside. The estimate still converges, but it raises
# `structured_residual` for the frames that it does not fit. Look at these flags before you trust a result.

# %%
print(uj.FastJPNCE(64, max_delay=6, max_doppler=3)(sent.received, sent.reference))

# %% [markdown]
# To do the same with a file, see [your own captures](../guides/captures.md). Next:
# [train the unfolded estimator](2_train_and_compare.py).
