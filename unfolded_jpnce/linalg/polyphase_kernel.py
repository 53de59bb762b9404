"""Each output of a polyphase filter as two dot products."""

from unfolded_jpnce._jit.compiler import Array, kernel


@kernel
def filtered_windows(
    first: int, last: int, parts: Array, bank: Array, starts: Array, phases: Array, found: Array
) -> None:
    for index in range(first, last):
        taps, start = bank[phases[index]], starts[index]
        for signal in range(len(parts)):
            real, imaginary = parts[signal, 0, start:], parts[signal, 1, start:]
            real_sum = imaginary_sum = bank.dtype.type(0)
            for tap in range(len(taps)):
                real_sum += taps[tap] * real[tap]
                imaginary_sum += taps[tap] * imaginary[tap]
            found[index, signal, 0], found[index, signal, 1] = real_sum, imaginary_sum
