# %% [markdown]
# # Build your own unfolded network
#
# The paper's algorithm repeats four steps, and each is a torch module from one state to the next. Here you
# run them by hand, add a step of your own, and train the result.

# %%
import os

# These few frames would not repay compiling the CPU kernels. Leave this line out for real work.
os.environ.setdefault("UNFOLDED_JPNCE_KERNELS", "0")

from dataclasses import replace

import matplotlib.pyplot as plt
import torch
from torch import nn

import unfolded_jpnce as uj

# %% [markdown]
# ## The paper's steps, by hand
#
# The channel is a sum over a grid of delays and Dopplers, whose points are called *atoms*. The steps update
# each atom's prior variance γ, the phase, the strongest atoms' Dopplers, and last the atoms' gains.
# [JPNCE-SBL](../methods/jpnce_sbl.md) has their formulas.

# %%
unseen = uj.Link().simulate(32, 20, 1e-3, generator=torch.Generator().manual_seed(1))
steps = [uj.HyperparameterUpdate(), uj.PhaseUpdate(rank=None), uj.GridUpdate(1.0), uj.PosteriorUpdate()]

classical = uj.JPNCESBL(num_subcarriers=64, max_delay=12, max_doppler=3, phase_noise_variance=1e-3)
state = classical.first_state(unseen.received, unseen.reference)
errors = {"The paper's steps": []}
for _ in range(30):
    for step in steps:
        state = step(state)
    errors["The paper's steps"].append(uj.nmse_db(classical.read_out(state), unseen.channel))
print(state)

# %% [markdown]
# ## A step of your own
#
# The paper's γ takes many iterations to single out the few atoms that are paths. This step is faster: it
# raises each γ, relative to the largest, to a learned power. It also scales the noise precision β. A step
# returns a changed copy of the state.


# %%
class Sharpen(nn.Module):
    def __init__(self):
        super().__init__()
        self.logs = nn.Parameter(torch.zeros(2))

    def forward(self, state):
        exponent, factor = self.logs.exp()
        largest = state.prior_variance.amax(-1, keepdim=True)
        sharper = largest * (state.prior_variance / largest) ** exponent
        return replace(state, prior_variance=sharper + 1e-10, noise_precision=factor * state.noise_precision)


# %% [markdown]
# `LayerStack` makes an estimator of any list of steps. `hidden_size=0` gives the paper's own steps learnable
# step sizes. Only `PosteriorUpdate` brings the gains up to date, so each layer ends with it.


# %%
def layer():
    phase, grid = uj.PhaseUpdate(None, hidden_size=0), uj.GridUpdate(1.0, hidden_size=0)
    return nn.Sequential(uj.HyperparameterUpdate(), Sharpen(), phase, grid, uj.PosteriorUpdate())


network = uj.LayerStack(64, 12, 3, 1e-3, layers=[layer() for _ in range(6)], learn_start=True)
print(network)

# %% [markdown]
# ## Train it
#
# This is a plain torch loop, on new frames at every step. The loss is the logarithm of each frame's error, so
# that frames at every SNR count alike.

# %%
generator = torch.Generator().manual_seed(0)
optimizer = torch.optim.Adam(network.parameters(), lr=0.05)
losses = []
for _ in range(3 if os.environ.get("TUTORIAL_SHORT") else 50):
    sent = uj.Link().simulate(8, 30 * torch.rand(8, generator=generator), 1e-3, generator=generator)
    error = uj.squared_error(network(sent.received, sent.reference), sent.channel)
    loss = 10 * (error / sent.channel.energy()).log10().mean()
    optimizer.zero_grad()
    loss.backward()
    if nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
        optimizer.step()
    losses.append(loss.item())

# %% [markdown]
# `layer_channels` gives the channel after each layer, here on the frames from above, which it was not trained
# on.

# %%
with torch.no_grad():
    channels = network.layer_channels(unseen.received, unseen.reference)
    errors["Your network"] = [uj.nmse_db(channel, unseen.channel) for channel in channels]

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
left.plot(losses, color="C1")
left.set(xlabel="Training step", ylabel="Loss [dB]")
for name, values in errors.items():
    right.plot(range(1, len(values) + 1), values, ".-", label=name)
    print(f"{name}: {values[-1]:.1f} dB after {len(values)} layers")
right.set(xlabel="Layer or iteration", ylabel="NMSE [dB]")
right.legend()
plt.show()

# %% [markdown]
# [The guide](../guides/own_network.md) shows how to save it, and how to put it in a sweep. Next:
# [carry data over a 3GPP channel](4_decode_a_3gpp_link.py).
