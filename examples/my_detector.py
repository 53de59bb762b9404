"""A detector from outside the package: one tap on each frequency, as if the channel stood still."""

import math

import torch

from unfolded_jpnce import Channel, Frame


class SingleTap:
    """For 4-QAM behind a cyclic prefix."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    def __call__(
        self, received: torch.Tensor, channel: Channel, noise_variance: torch.Tensor
    ) -> torch.Tensor:
        frame, taps = self.frame, channel.taps().mean(-1)
        impulse = torch.nn.functional.pad(taps, (0, frame.num_subcarriers - taps.shape[-1]))
        response = torch.fft.fft(impulse.roll(channel.lags[0], -1))
        data = received - channel.apply(frame.pilot_signal(received.dtype, received.device))
        weights = response.conj() / (response.abs().square() + noise_variance.unsqueeze(-1))
        bins = frame.transform.demodulate(torch.fft.ifft(weights * torch.fft.fft(data)))
        error = 1 - (weights * response).real.mean(-1, keepdim=True)
        # log P(1)/P(0) of each symbol's two bits, where a 1 is a negative amplitude.
        return -math.sqrt(8) * torch.view_as_real(bins[..., list(frame.data_indices)] / error).flatten(-2)
