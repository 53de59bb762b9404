"""The joint receiver between Sionna's 5G LDPC encoder and decoder: block errors against SNR."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import unfolded_jpnce as uj
from unfolded_jpnce.evaluation.figures import save_figure

FRAMES_PER_BLOCK = 4
PHASE_NOISE_VARIANCE = 1e-3


def block_error_rates(snr_db: float, blocks: int, generator: torch.Generator) -> dict[str, float]:
    link = uj.Link()
    frame, length = link.frame, FRAMES_PER_BLOCK * link.frame.num_bits
    encoder = LDPC5GEncoder(length // 2, length, device="cpu")
    decoder = LDPC5GDecoder(encoder, device="cpu")
    message = torch.randint(2, (blocks, length // 2), generator=generator).float()
    # Interleaving spreads a faded frame over the whole codeword.
    order = torch.randperm(length, generator=generator)
    bits = encoder(message)[:, order].reshape(-1, frame.num_bits)

    sent = link.simulate(len(bits), snr_db, PHASE_NOISE_VARIANCE, generator=generator, bits=bits)
    truth = sent.received, sent.channel, sent.noise_variance
    llrs = {
        "Joint receiver": uj.JointReceiver(frame, 12, 3, PHASE_NOISE_VARIANCE)(sent.received).llr,
        "Perfect CSI, MMSE": uj.MMSEDetector(frame)(*truth).llr,
        "Perfect CSI, EP": uj.EPDetector(frame)(*truth).llr,
    }
    decoded = {name: decoder(llr.reshape(blocks, length)[:, order.argsort()]) for name, llr in llrs.items()}
    return {name: float((found != message).any(-1).float().mean()) for name, found in decoded.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr-db", type=float, nargs="+", default=[2, 4, 6, 8, 10])
    parser.add_argument("--blocks", type=int, default=200)
    parser.add_argument("--output", type=Path, default=Path("runs/ldpc.png"))
    options = parser.parse_args()
    generator, rates = torch.Generator().manual_seed(0), []
    for snr_db in options.snr_db:
        rates.append(block_error_rates(snr_db, options.blocks, generator))
        print(f"{snr_db:g} dB:", *(f"{name} {rate:.3f};" for name, rate in rates[-1].items()), flush=True)
    figure = Figure((5.5, 3.8), layout="constrained")
    axes, limit = figure.subplots(), 1 - 0.05 ** (1 / options.blocks)
    for name, style in zip(rates[0], ("*-", "x--", "+:"), strict=True):
        (line,) = axes.plot(options.snr_db, [point[name] or None for point in rates], style, label=name)
        clean = [snr_db for snr_db, point in zip(options.snr_db, rates, strict=True) if not point[name]]
        axes.plot(clean, [limit] * len(clean), linestyle="", marker=r"$\downarrow$", color=line.get_color())
    axes.plot([], [], "k", linestyle="", marker=r"$\downarrow$", label="no errors: 95% upper limit")
    gain = -uj.Frame().symbol_snr_db(0, "total")
    axes.set_xlabel(f"SNR [dB]\na data symbol's power over noise (the frame's: {gain:+.1f} dB)")
    axes.set(ylabel="Block error rate", ylim=(0.5 / options.blocks, 1.2), yscale="log")
    axes.set_title(f"Pilot share {uj.Frame().pilot_share:.1%}", fontsize=10)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2)
    save_figure(figure, options.output)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
