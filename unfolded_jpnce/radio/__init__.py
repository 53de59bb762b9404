"""From a stream of samples to aligned frames and back.

Times are in samples of the link, before oversampling, unless they are said to be the recording's.
Frequencies are in subcarrier spacings. Filtering and synchronisation run on the CPU, in NumPy and SciPy.
SciPy's parts are named through ``scipy``, which loads them only when they are used.
The samples of several antennas have an axis for them in front, which frames have after their own.
"""
