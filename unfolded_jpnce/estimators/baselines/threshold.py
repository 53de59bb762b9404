"""The embedded pilot with a guard and a threshold (Raviteja, Phan and Hong, 2019; Bemani et al., 2023)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import chunk_length, in_chunks
from unfolded_jpnce._core.checks import check_integer, check_positive
from unfolded_jpnce._core.numerics import energy, power, real_matmul, take_rows
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.scaling import noise_floor
from unfolded_jpnce.estimators.base import Estimator
from unfolded_jpnce.estimators.estimate import ChannelEstimate, loop_status
from unfolded_jpnce.linalg.doppler import doppler_phasors
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, Pulse
from unfolded_jpnce.link.transform import lagged_copies

# Of a pulse's delays [samples]: what lies between two of them is in their span.
_DELAY_STEP = 0.25
# A candidate with less of its energy outside the paths so far would only amplify noise.
_LEAST_NEW_SHARE = 1e-3
# Added to that energy when the candidates are ranked, which puts such ones last.
_LOADING = 1e-2


class ThresholdEstimator(Estimator):
    r"""A baseline: reads the paths off the echoes of a guarded pilot, where they pass a threshold.

    It reads only the cells of whole delays ℓ and Dopplers k in the ranges, which a guard keeps clear of data.
    With AFDM's or OTFS's one pilot p each is a received bin, and with OFDM's comb a sum of bins:

    .. math:: y[\ell, k] = \sum_n r[n] \, p^*[n - \ell] \, e^{-j 2\pi kn/N} / \|p\|

    A cell with ``|y| > threshold · σ`` is a path (Raviteja, Phan and Hong, 2019). A fractional Doppler is
    searched for on a fine grid, and the gains are least squares (Bemani, Ksairi and Kountouris, 2023).
    The paths are taken strongest first, each cancelled before the next, and σ is what they leave of the
    cells. It knows nothing of phase noise.

    Call it as ``estimator(received, frame.pilot_signal())`` on frames ``(..., N)`` that may carry data,
    for a :class:`ChannelEstimate`. :func:`guarded_frame` makes such frames.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        threshold: In standard deviations of the noise.
        doppler_resolution: Of the search; 1 reads whole Dopplers alone, as Raviteja et al. do.
        doppler_margin: The cells that are read on each side of the Dopplers, where fractional ones leak.
        pulse: With ``lags`` and ``rolloff``, searches the delays too, on a grid of a quarter of a sample.
        options: Those of :class:`Estimator`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame = uj.guarded_frame(256, max_delay=4, max_doppler=1)
        >>> link = uj.Link(frame, uj.JakesChannel(3, max_delay=4, max_doppler=1))
        >>> sent = link.simulate(16, 15, data=True, generator=torch.Generator().manual_seed(0))
        >>> estimator = uj.ThresholdEstimator(**link.estimator_settings())
        >>> uj.nmse_db(estimator(sent.received, frame.pilot_signal()), sent.channel) < -25
        True
    """

    reads_guards_only = True
    _shown_settings = ("threshold", "doppler_resolution")

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        *,
        threshold: float = 3.0,
        doppler_resolution: float = 0.05,
        doppler_margin: int = 1,
        pulse: str | None = None,
        lags: Sequence[int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
        **options: Any,
    ) -> None:
        super().__init__(num_subcarriers, max_delay, max_doppler, **options)
        self.threshold = check_positive("threshold", threshold)
        self.doppler_resolution = check_positive("doppler_resolution", doppler_resolution, 1)
        self.doppler_margin = check_integer("doppler_margin", doppler_margin, 0, num_subcarriers)
        self.pulse = Pulse.covering(max_delay, num_subcarriers, pulse, lags, rolloff)
        self._last_delay = math.ceil(max_delay)
        self._reach = min(math.ceil(max_doppler) + doppler_margin, (num_subcarriers - 1) // 2)
        self._num_delays = 1 + round(self._last_delay / (_DELAY_STEP if pulse else 1))
        cells = (self._last_delay + 1) * (2 * self._reach + 1)
        # The other cells are left to show the noise.
        self._most_paths = max(1, min(min(cells, num_subcarriers) // 2, self.path_limit(None)))
        # On whole Dopplers, what leaks into the margin has to count as paths too.
        steps = self._reach if doppler_resolution == 1 else max_doppler / doppler_resolution
        atoms = self._num_delays * (2 * steps + 1)
        self._reference_values = 3 * (atoms + cells) * (num_subcarriers + cells)
        usual = 4 * (atoms + cells * self._most_paths + 40 * num_subcarriers)
        self.reserve(f"{atoms:,.0f} atoms", self._reference_values + usual, usual)
        self._doppler_steps = math.ceil(steps - 1e-9)

    @torch.no_grad()
    @at_full_precision
    def estimate_unit(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        if len(reference) == 1:
            return self._read(received, reference)
        item_bytes = self._reference_values * received.element_size()
        size = chunk_length(received, item_bytes, self.cpu_chunk_bytes, self.memory_limit)
        return in_chunks(lambda rows: self._read(received[rows], reference[rows]), len(received), size)

    def _read(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        length, real = received.shape[-1], received.real
        whole = torch.arange(-self._reach, self._reach + 1).to(real)
        cells = _atoms(lagged_copies(reference, (0, self._last_delay), self.c1), whole)
        # Pilots that are not guarded, or not orthogonal over the ranges, give cells that overlap.
        _, sizes, directions = torch.linalg.svd(cells, full_matrices=False)
        kept = sizes.square() > _LEAST_NEW_SHARE
        window, num_cells = (directions * kept.unsqueeze(-1)).mH, kept.sum(-1, keepdim=True)

        delays = torch.linspace(0, self.max_delay, self._num_delays).to(real)
        dopplers = (
            torch.arange(-self._doppler_steps, self._doppler_steps + 1).to(real) * self.doppler_resolution
        )
        copies = lagged_copies(reference, self.pulse.lags, self.c1)
        atoms = _atoms(real_matmul(self.pulse.weights(delays, length), copies), dopplers) @ window
        seen = (received.unsqueeze(1) @ window)[:, 0]
        chosen, triangle, explained = _strongest_first(seen, atoms, self._most_paths)

        counts = torch.arange(self._most_paths + 1, device=real.device)
        left = energy(seen).unsqueeze(-1) - torch.nn.functional.pad(power(explained).cumsum(-1), (1, 0))
        noise = (left / (num_cells - counts).clamp_min(1)).clamp_min(noise_floor(received))
        passes = power(explained) > self.threshold**2 * noise[:, 1:]
        # A strong path may fail while the others still count as noise, so the last that passes decides.
        num_paths = (passes * counts[1:]).amax(-1, keepdim=True)
        used, noise = counts[1:] <= num_paths, noise.gather(1, num_paths)[:, 0]
        gains = torch.linalg.solve_triangular(triangle, (explained * used).unsqueeze(-1), upper=True)[..., 0]
        return ChannelEstimate(
            gains=gains,
            delays=delays[chosen // len(dopplers)] * used,
            dopplers=dopplers[chosen % len(dopplers)] * used,
            phase=torch.zeros_like(real),
            pulse=self.pulse,
            c1=self.c1,
            num_paths=num_paths[:, 0],
            noise_variance=noise,
            iterations=num_paths[:, 0],
            status=loop_status(torch.ones_like(used[:, 0])),
            # A path has a gain and a Doppler, and on average half of the threshold's power goes unseen.
            expected_error=length * noise * (1.5 * num_paths[:, 0] + self.threshold**2 / 2),
        ).strongest_first()


def _atoms(delayed: Tensor, dopplers: Tensor) -> Tensor:
    """``(B or 1, D·V, N)``."""
    return (delayed.unsqueeze(2) * doppler_phasors(dopplers, delayed.shape[-1])).flatten(1, 2)


def _strongest_first(seen: Tensor, atoms: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Which ``atoms (B or 1, M, C)`` explain ``seen (B, C)``, as a QR factorisation.

    Returns their places ``(B, count)``, the triangle R, and what each adds of ``seen``.
    """
    basis, triangle = (
        seen.new_zeros(len(seen), count, seen.shape[-1]),
        seen.new_zeros(len(seen), count, count),
    )
    unspanned, left, chosen, explained = energy(atoms), seen, [], []

    def matches(signal: Tensor) -> Tensor:
        return power(signal.view(len(atoms), -1, signal.shape[-1]) @ atoms.mH).view(len(signal), -1)

    for index in range(count):
        chosen.append((matches(left) / (unspanned + _LOADING)).argmax(-1, keepdim=True))
        atom = take_rows(atoms, chosen[-1])
        overlaps = atom @ basis.mH
        new = (atom - overlaps @ basis)[:, 0]
        is_new = energy(new).unsqueeze(-1) > _LEAST_NEW_SHARE
        size = torch.where(is_new, energy(new).unsqueeze(-1).sqrt(), 1)
        new = new * is_new / size
        basis[:, index], triangle[:, :, index] = new, overlaps[:, 0] * is_new
        triangle[:, index, index] = size[:, 0]
        explained.append((left * new.conj()).sum(-1, keepdim=True))
        left, unspanned = left - explained[-1] * new, unspanned - matches(new)
    return torch.cat(chosen, -1), triangle, torch.cat(explained, -1)
