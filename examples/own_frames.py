"""Writes 2,000 frames to fine-tune on: three specular paths, which the ``tdl`` weights have never seen."""

from pathlib import Path

import numpy as np
import torch

import unfolded_jpnce as uj


def write_frames(path: Path, count: int) -> None:
    link = uj.Link(channel=uj.JakesChannel(3, max_delay=3, max_doppler=2, pulse="sinc", lags=(-6, 9)))
    sent = link.simulate(count, 20, 1e-4, generator=torch.Generator().manual_seed(1))
    path.parent.mkdir(exist_ok=True)
    np.savez(
        path,
        received=sent.received.numpy(),
        reference=sent.reference.numpy(),
        taps=sent.channel.taps().numpy(),
        first_lag=sent.channel.lags[0],
    )


if __name__ == "__main__":
    write_frames(Path("runs/own_frames.npz"), 2000)
