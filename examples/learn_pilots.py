"""Learn a frame's pilots through the link and the receiver, and compare them with design_frame's.

Sixteen bins carry pilots. Their values and their share of the frame's energy start at random, and follow the
gradient of a loss on the receiver's LLRs. All frames carry the same message with the same energy.
"""

import argparse

import torch
from torch import Tensor

import unfolded_jpnce as uj

SIZE, MESSAGE_BITS, NUM_PILOTS, PHASE_NOISE = 128, 112, 16, 1e-4
CHANNEL = uj.DelayProfileChannel("EVA", sample_rate=1.92e6, max_doppler=0.5)
DESIGNED = uj.design_frame(SIZE, CHANNEL.max_delay, CHANNEL.max_doppler)


class Pilots(torch.nn.Module):
    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.bins = torch.randperm(SIZE, generator=generator)[:NUM_PILOTS].tolist()
        self.values = torch.nn.Parameter(torch.randn(NUM_PILOTS, dtype=torch.complex64, generator=generator))
        # Of the pilots' energy over the data's.
        self.log_ratio = torch.nn.Parameter(torch.tensor(-3.5))

    def forward(self) -> uj.Frame:
        amplitude = (self.log_ratio.exp() * (SIZE - NUM_PILOTS)).sqrt()
        values = self.values / self.values.norm()
        return uj.Frame(SIZE, DESIGNED.c1, None, self.bins, amplitude, (), 4, DESIGNED.prefix_length, values)


def run(
    frame: uj.Frame, energy: Tensor, ebn0_db: float, count: int, generator: torch.Generator, **options: int
) -> tuple[uj.ReceiverResult, Tensor, Tensor]:
    """The result, the coded bits and the message. More ``energy`` in a frame brings as much more noise."""
    link, code = uj.Link(frame, CHANNEL), uj.LDPCCode(MESSAGE_BITS, frame.num_bits, 2)
    message = torch.randint(2, (count, code.k), dtype=torch.uint8, generator=generator)
    snr_db = ebn0_db - 10 * (energy * (1 + frame.prefix_length / SIZE) / code.k).log10()
    sent = link.simulate(count, snr_db, PHASE_NOISE, generator=generator, bits=code.encode(message))
    receiver = uj.UnfoldedReceiver(frame, **link.receiver_settings(), code=code, **options)
    return receiver(sent.received), sent.bits, message


def train(pilots: Pilots, steps: int, ebn0_db: float, generator: torch.Generator) -> None:
    optimiser = torch.optim.Adam(pilots.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        frame = pilots()
        energy = frame.pilot_signal().abs().square().sum() + len(frame.data_indices)
        # Gradients through many layers are mostly noise.
        result, bits, _ = run(frame, energy, ebn0_db, 128, generator, num_layers=4, max_retries=0)
        loss = torch.nn.functional.binary_cross_entropy_with_logits(result.llr, bits.float())
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(pilots.parameters(), 0.05)
        optimiser.step()
        schedule.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--blocks", type=int, default=20_000, help="of the comparison")
    parser.add_argument("--ebn0-db", type=float, default=8.0)
    options = parser.parse_args()

    generator = torch.Generator().manual_seed(0)
    pilots = Pilots(generator)
    frames = {"design_frame": DESIGNED, "random start": pilots().detach()}
    train(pilots, options.steps, options.ebn0_db, generator)
    frames["learned"] = pilots().detach()

    print(f"{'':14}{'pilot share':>12}{'in the strongest':>18}{'blocks lost':>13}")
    for name, frame in frames.items():
        fresh, energy = torch.Generator().manual_seed(1), torch.tensor(frame.mean_energy)
        result, _, message = run(frame, energy, options.ebn0_db, options.blocks, fresh)
        lost = (result.message != message).any(-1).float().mean()
        powers = frame.transform.demodulate(frame.pilot_signal()).abs().square()
        print(f"{name:14}{frame.pilot_share:12.1%}{powers.max() / powers.sum():18.0%}{lost:13.2%}")


if __name__ == "__main__":
    main()
