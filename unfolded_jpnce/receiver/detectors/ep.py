"""Expectation propagation on a given channel, and its first step, the linear MMSE detector."""

from collections.abc import Sequence

import torch

from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.receiver.detectors.base import Detector, Observation
from unfolded_jpnce.receiver.detectors.known_channel import equalized
from unfolded_jpnce.receiver.result import Detection, expected_ber, no_surer_than

# Later iterations correct few more symbols, but grow sure of wrong ones. This one expects the last's errors.
_CALIBRATED_ITERATIONS = 3


class EPDetector(Detector):
    """Detection on a given channel by expectation propagation: MMSE steps with ever better priors.

    Call it as ``detector(received, channel, noise_variance)`` on frames ``(..., N)``, for a
    :class:`Detection`. Its LLRs have gradients. It costs N³, and refuses frames beyond N = 2,896.

    Args:
        frame: The layout of the frames, or a list with that of each stream. The channel then has the batch
            shape ``(..., U, A)``, the result ``(..., U)``, and the cost is that of U times the samples.
        iterations: The iterations after the first.
        num_antennas: With more than one, ``received`` and the channel have an antenna axis, ``(..., A, N)``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
        >>> found = uj.EPDetector(uj.Frame())(sent.received, sent.channel, sent.noise_variance)
        >>> torch.equal(found.bits, sent.bits)
        True
    """

    # The normal equations square a faded channel's condition number.
    _working_dtype = torch.complex128

    def __init__(self, frame: Frame | Sequence[Frame], iterations: int = 10, num_antennas: int = 1) -> None:
        super().__init__(frame, iterations, num_antennas)
        self._check_size()

    def _frame_bytes(self, num_lags: int) -> int:
        # About eight real matrices of 2N × 2N in float64, and three for each further antenna.
        streams = len(self.frames)
        return 32 * streams * (5 * streams + 3 * self.num_antennas) * self.frame.num_subcarriers**2

    def _detect(self, seen: Observation) -> Detection:
        given = self._responses(seen), seen.samples, torch.ones_like(seen.samples.real[:, 0, :1])
        cavities = equalized(*given, self.frame.qam_order, self.iterations, seen.prior)
        found = self._decided(cavities[-1], seen.prior)
        if self.iterations <= _CALIBRATED_ITERATIONS:
            return found
        early = self._decided(cavities[_CALIBRATED_ITERATIONS], seen.prior)
        return no_surer_than(found, expected_ber(early.extrinsic))


class MMSEDetector(EPDetector):
    """The paper's linear MMSE detector, unbiased and aware of the estimate's error.

    Call it as ``detector(received, channel, noise_variance)`` on frames ``(..., N)``, for a
    :class:`Detection`. Its LLRs have gradients. It costs N³, and refuses frames beyond N = 2,896.

    Args:
        frame: The layout of the frames, or a list with that of each stream, as for :class:`EPDetector`.
        num_antennas: With more than one, ``received`` and the channel have an antenna axis, ``(..., A, N)``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
        >>> found = uj.MMSEDetector(uj.Frame())(sent.received, sent.channel, sent.noise_variance)
        >>> torch.equal(found.bits, sent.bits)
        True
    """

    def __init__(self, frame: Frame | Sequence[Frame], num_antennas: int = 1) -> None:
        super().__init__(frame, 0, num_antennas)
