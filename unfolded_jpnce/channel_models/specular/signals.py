"""The dictionary of a set of paths: their taps, the frame that they give, and its derivatives."""

from dataclasses import dataclass

from torch import Tensor

from unfolded_jpnce._core.numerics import real_matmul
from unfolded_jpnce._jit.dispatch import accelerated, run_kernel
from unfolded_jpnce.channel_models.specular.candidates import kernel_settings
from unfolded_jpnce.channel_models.specular.model import PathModel, Paths
from unfolded_jpnce.inference.linearisation import Derivatives
from unfolded_jpnce.linalg.doppler import doppler_phasors


@dataclass(frozen=True)
class PathSignals:
    """The ``taps (B, A, L, N)``, and the ``signal (B, A, N)`` that they make of the reference."""

    taps: Tensor
    signal: Tensor
    derivatives: Derivatives


def _signals_by_kernel(model: PathModel, paths: Paths) -> PathSignals:
    (count, antennas, slots), (num_lags, length) = paths.gains.shape, model.copies.shape[1:]
    num_slopes = slots * model.parameters_per_path(0)
    shapes = (antennas, num_lags), (antennas,), (slots,), (antennas, num_slopes)
    taps, signal, atoms, slopes = found = [paths.gains.new_empty(count, *shape, length) for shape in shapes]
    given = kernel_settings(model), model.copies, paths.delays, paths.dopplers, paths.gains, paths.present
    run_kernel(__name__, "path_signals", count, *given, *found)
    return PathSignals(taps, signal, Derivatives(atoms, slopes if num_slopes else None))


@accelerated(_signals_by_kernel)
def path_signals(model: PathModel, paths: Paths) -> PathSignals:
    """The gains of empty slots must be zero."""
    gains, atoms = paths.gains, model.atoms(paths.delays, paths.dopplers, paths.present)
    waves = gains.unsqueeze(-1) * doppler_phasors(paths.dopplers, model.length).unsqueeze(1)
    taps = real_matmul(model.pulse.weights(paths.delays, model.length).mT.unsqueeze(1), waves)
    return PathSignals(taps, gains @ atoms, model.derivatives(atoms, gains, paths.delays, paths.dopplers))
