"""A waveform through GNU Radio's own resampler and channel model, into its metadata sink.

python3 examples/gnuradio_link.py tx.cf32 rx.dat

``tx.cf32`` has an oversampling of 4, and ``rx.dat`` one of 2.5. Either may be -, for raw cf32 in a pipe.
Run it with GNU Radio's Python.
"""

import sys

import pmt
from gnuradio import blocks, channels, filter, gr

RATE, SUBCARRIER = 2.4e6, 1 / 256 / 2.5


def main(sent, recorded):
    graph = gr.top_block()
    size = gr.sizeof_gr_complex
    source = blocks.file_descriptor_source(size, 0) if sent == "-" else blocks.file_source(size, sent)
    if recorded == "-":
        sink = blocks.file_descriptor_sink(size, 1)
    else:
        sink = blocks.file_meta_sink(
            size, recorded, RATE, 1, blocks.GR_FILE_FLOAT, True, 10_000, pmt.make_dict(), False
        )
    graph.connect(
        source,
        # Idle samples before the first frame.
        blocks.delay(size, 3001),
        filter.rational_resampler_ccc(interpolation=5, decimation=8),
        channels.channel_model(
            noise_voltage=0.03,
            frequency_offset=5.6 * SUBCARRIER,
            epsilon=1 + 30e-6,
            taps=[0.9, 0, 0, 0.4j, 0, 0, 0, -0.2],
            noise_seed=1,
        ),
        blocks.add_const_cc(0.05),
        sink,
    )
    graph.run()
    if recorded != "-":
        sink.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
