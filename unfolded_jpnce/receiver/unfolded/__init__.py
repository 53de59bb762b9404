"""The unfolded receiver: channel, phase, symbols and code in one learned loop.

Axes: B frames, A antennas, U streams, O oscillators, Q Doppler modes, D delay modes, N samples, S data
symbols, tiles (T, F), and G bands of symbols that share a variance.

==============  ====================================================================
``receiver``    The public class: its settings, checks and chunks
``trials``      When a frame stops, and how it is retried
``weights``     Their file, and what they were trained on
``read_out``    From the last state to the result
``layer``       One layer, as the five steps below and the ``control`` that sets them
``channel``     With ``phase``, ``prior``, ``symbols`` and ``decoder``: the steps
``state``       What the steps pass on
``model``       With ``frame_model``, ``bases`` and ``tiles``: a link's constants, and its operators
``whitening``   The inverse covariance of the residual
``mixing``      The streams' small matrices on each tile
``demapper``    From symbols to bits and back
==============  ====================================================================
"""
