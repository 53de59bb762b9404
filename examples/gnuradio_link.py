"""A waveform through GNU Radio's own resampler and channel model, into its metadata sink.

python3 examples/gnuradio_link.py tx.cf32 rx.dat

``tx.cf32`` has an oversampling of 4, and ``rx.dat`` one of 2.5. Run it with GNU Radio's Python.
"""

import sys

import pmt
from gnuradio import blocks, channels, filter, gr

RATE, SUBCARRIER = 2.4e6, 1 / 256 / 2.5


def main(sent, recorded):
    graph = gr.top_block()
    sink = blocks.file_meta_sink(
        gr.sizeof_gr_complex, recorded, RATE, 1, blocks.GR_FILE_FLOAT, True, 10_000, pmt.make_dict(), False
    )
    graph.connect(
        blocks.file_source(gr.sizeof_gr_complex, sent),
        # Idle samples before the first frame.
        blocks.delay(gr.sizeof_gr_complex, 3001),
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
    sink.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
