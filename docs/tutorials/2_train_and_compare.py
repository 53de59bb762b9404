# %% [markdown]
# # Train, and compare in TensorBoard
#
# *Unfolding* turns each iteration of an algorithm into a layer of a network, and learns the constants in it.
# Here you train a network of only three layers, and compare it with the classical estimator.

# %%
import os

# These few frames would not repay compiling the CPU kernels. Leave this line out for real work.
os.environ.setdefault("UNFOLDED_JPNCE_KERNELS", "0")

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_jpnce as uj

# %% [markdown]
# ## Train
#
# This is `python train.py`, with flags that make it small. It simulates its frames as it goes, and ends with
# a sweep of the new weights beside the others. Without the flags it trains the shipped network of ten
# layers.

# %%
epochs, frames = (1, 2) if os.environ.get("TUTORIAL_SHORT") else (4, 8)
flags = f"""
    --model.num_layers 3 --model.learning_rate 0.02 --trainer.max_epochs {epochs} --data.steps_per_epoch 10
    --data.batch_size 16 --data.validation_frames {frames} --report_frames {frames}
    --trainer.enable_progress_bar false --trainer.default_root_dir runs/tutorial
"""
command = [sys.executable, "-m", "unfolded_jpnce", "train", *flags.split()]
run = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
if run.returncode:
    raise RuntimeError(run.stderr)
print(run.stdout)
weights = Path(re.search(r"best weights are in (.+)\. To use", run.stdout)[1])

# %% [markdown]
# ## Look at it in TensorBoard
#
# In a terminal, in the same folder, run this and open the address that it prints:
#
# ```sh
# tensorboard --logdir runs/tutorial
# ```
#
# Each estimator is a run, so they share their charts. Set the smoothing to 0.
#
# ![TensorBoard with the estimators of this tutorial on shared charts](../figures/tensorboard.png)
#
# The same logs can be read in Python. On the left, training brings the error down, past the level of the
# classical estimator's hundred iterations. On the right is the closing sweep.

# %%
charts = {"validation/nmse_db": "Training step", "nmse_db_vs_snr/variance_0.001": "SNR [dB]"}
colours = {"classical": "C0", "unfolded": "C1", "fast": "C2", "bound": "black", "start": "grey"}
figure, panels = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
for folder in sorted({file.parent for file in weights.parent.rglob("events.out.*")}):
    log = EventAccumulator(str(folder)).Reload()
    for axes, (chart, label) in zip(panels, charts.items(), strict=True):
        if chart in log.Tags()["scalars"]:
            steps, values = zip(*((point.step, point.value) for point in log.Scalars(chart)), strict=True)
            axes.plot(steps, values, ".-", color=colours[folder.name], label=folder.name)
            axes.set(title=chart, xlabel=label, ylabel="NMSE [dB]")
            axes.legend()
plt.show()

# %% [markdown]
# ## Use the weights
#
# The file holds the settings too. Three layers and forty steps do not match the shipped network.

# %%
sent = uj.Link().simulate(64, 20, 1e-3, generator=torch.Generator().manual_seed(1))
networks = {"Yours": uj.UnfoldedJPNCE.load(weights), "Shipped": uj.UnfoldedJPNCE.pretrained(None)}
for name, network in networks.items():
    print(f"{name}: {uj.nmse_db(network(sent.received, sent.reference), sent.channel):.1f} dB")

# %% [markdown]
# [The guide](../guides/training.md) has the other flags, and shows how to fine-tune on your own captures.
# Next: [build a network of your own](3_your_own_network.py).
