"""A waveform from outside the package: DFT-spread OFDM, as on the uplinks of LTE and 5G."""

from dataclasses import dataclass

import torch
from torch import Tensor

import unfolded_jpnce as uj


@dataclass(frozen=True)
class DFTSpreadOFDM(uj.Waveform):
    """The subcarriers form ``num_bands`` bands, and a DFT spreads each symbol over its band."""

    num_bands: int = 4

    def modulate(self, bins: Tensor) -> Tensor:
        spread = torch.fft.fft(bins.unflatten(-1, (self.num_bands, -1)), norm="ortho")
        return torch.fft.ifft(spread.flatten(-2), norm="ortho")

    def demodulate(self, signal: Tensor) -> Tensor:
        spread = torch.fft.fft(signal, norm="ortho").unflatten(-1, (self.num_bands, -1))
        return torch.fft.ifft(spread, norm="ortho").flatten(-2)


def main() -> None:
    frame = uj.design_frame(128, max_delay=4, max_doppler=1, waveform=DFTSpreadOFDM())
    link = uj.Link(frame, uj.JakesChannel(max_delay=4, max_doppler=1))
    sent = link.simulate(16, 20, 1e-4, generator=torch.Generator().manual_seed(0), data=True)
    result = uj.JointReceiver(frame, max_delay=4, max_doppler=1)(sent.received)
    print(f"{int((result.bits != sent.bits).sum())} of {sent.bits.numel()} bits are wrong.")


if __name__ == "__main__":
    main()
