"""Prints the seconds that ``RadioReceiver`` takes for a frame of the preset, at an oversampling of 2.

It needs only released names, so it runs with any checkout.
"""

import importlib
import sys
import time

import numpy as np

_WARMING_SAMPLES = 2**14


def main(source: str) -> None:
    uj, samples = importlib.import_module("unfolded_jpnce"), np.load(source)
    receiver = uj.RadioReceiver(uj.radio_frame(), oversampling=2)
    list(receiver.decode(samples[:_WARMING_SAMPLES]))
    start = time.perf_counter()
    list(receiver.decode(samples))
    print((time.perf_counter() - start) / receiver.summary.found)


if __name__ == "__main__":
    main(*sys.argv[1:])
