# %% [markdown]
# # Find targets under phase noise
#
# A base station's data frames can serve as a radar. Here you set up a scene in metres, find its targets, see
# what the oscillator does to the map, and compare the errors with the Cramér-Rao bound.

# %%
import os

import matplotlib.pyplot as plt
import torch

import unfolded_jpnce as uj

# %% [markdown]
# ## A scene in metres
#
# At 28 GHz and 15.36 MS/s a sample is 9.8 m of range. The prefix must cover the farthest echo. The third
# target is 35 dB weaker than the first, and at nearly the same range.

# %%
units = uj.Units(sample_rate=15.36e6, num_subcarriers=128, carrier_frequency=28e9)
max_delay, max_doppler = 16, units.doppler_from_speed(250.0, two_way=True)
frame = uj.design_frame(128, max_delay, max_doppler)
scene = uj.Scene.in_metres(
    frame, units, ranges=[60, 118, 63], speeds=[35, -80, -140], gains_db=[0, -20, -35], num_frames=16
)
variance = units.variance_from_linewidth(250.0)
generator = torch.Generator().manual_seed(0)
echoes = scene.simulate(1, snr_db=25, phase_noise_variance=variance, generator=generator)

# %% [markdown]
# ## Find the targets
#
# The radar is given what was sent, and its ranges. It learns the number of targets, the noise level and the
# phase noise. Sender and receiver have separate oscillators here, whose drift moves all speeds alike; that
# is why the strong target's error bar is little better than the weak one's.

# %%
radar = uj.Radar(frame, max_delay, max_doppler, false_alarm=1e-2)
targets = radar(echoes.received, echoes.sent)
print(targets)
motion = targets.in_metres(units)
for metres, speed, range_std, speed_std in torch.stack(motion, -1)[0, : targets.num_targets[0]]:
    print(f"{metres:7.2f} ± {range_std:.2f} m  {speed:7.1f} ± {speed_std:.1f} m/s")

# %% [markdown]
# ## The map
#
# Phase noise spreads a strong echo along the Doppler axis. That spread hides the weak target, and a radar
# that ignores the phase takes it for many more.

# %%
targets.plot(units=units, truth=echoes)
plt.show()
ignoring = uj.Radar(frame, max_delay, max_doppler, phase_noise_variance=0)
print("Targets with the phase ignored:", ignoring(echoes.received, echoes.sent).num_targets.item())

# %% [markdown]
# ## The RMSE against the SNR
#
# This follows the second target. The phase noise leaves its range alone, and puts a floor under the error of
# its speed.

# %%
count, snrs_db = 3 if os.environ.get("TUTORIAL_SHORT") else 60, [5, 10, 15, 20, 25, 30]
curves = {"Radar": [], "Bound": [], "Bound without phase noise": []}
for snr_db in snrs_db:
    echoes = scene.simulate(count, snr_db, variance, generator=generator)
    found = radar(echoes.received, echoes.sent)
    errors = torch.stack((found.delays - scene.delays[1], found.dopplers - scene.dopplers[1]))
    nearest = errors[0].abs().nan_to_num(torch.inf).argmin(-1)
    curves["Radar"].append(errors[:, range(count), nearest])
    curves["Bound"].append(torch.stack(scene.bound(echoes, variance))[..., 1])
    curves["Bound without phase noise"].append(torch.stack(scene.bound(echoes))[..., 1])

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for (name, values), style in zip(curves.items(), ("o", "k-", "k--"), strict=True):
    delays, dopplers = torch.stack(values).square().mean(-1).sqrt().T
    left.semilogy(snrs_db, units.range_from_delay(delays, two_way=True), style, label=name)
    right.semilogy(snrs_db, units.speed_from_doppler(dopplers, two_way=True), style)
left.set(xlabel="SNR of the strongest echo, in each sample [dB]", ylabel="Range RMSE [m]")
right.set(xlabel="SNR of the strongest echo, in each sample [dB]", ylabel="Speed RMSE [m/s]")
left.legend()
plt.show()

# %% [markdown]
# `python evaluate.py --config radar` draws such curves beside a matched filter with CFAR.
# [The guide](../guides/sensing.md) has clutter, a radar's own oscillator, decoded frames and recordings.
