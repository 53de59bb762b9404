"""A user's file of received samples, in any of the formats."""

from pathlib import Path

from unfolded_jpnce.io.arrays import ARRAY_SUFFIXES
from unfolded_jpnce.io.gnuradio_file import gnuradio_files, read_gnuradio
from unfolded_jpnce.io.octave_text import is_octave_text, read_octave_text
from unfolded_jpnce.io.pipes import is_pipe, read_pipe
from unfolded_jpnce.io.samples import RAW_SUFFIXES, SampleType, sample_stream
from unfolded_jpnce.io.sigmf_file import SIGMF_SUFFIX, read_sigmf
from unfolded_jpnce.io.stored import Capture, Stored
from unfolded_jpnce.io.table import TABLE_SUFFIXES, is_text, read_table
from unfolded_jpnce.io.variables import named_capture, open_variables
from unfolded_jpnce.io.wave_file import WAVE_SUFFIXES, is_wave, read_wave

# What radios commonly write.
_COMMON_TYPES = ("cf32", "ci16", "ci8", "cu8", "cf64", "ci32", "cu16", "cf32_be", "ci16_be")


def open_capture(
    path: Path,
    sample_type: str | None = None,
    variable: str | None = None,
    recording: str | None = None,
    may_be_cut: bool = False,
) -> Capture:
    """The arguments settle what a file leaves open, as the flags of the same names do.

    Raw IQ that ends within a sample is a sign of the wrong type, and is refused unless it ``may_be_cut``.
    """
    if is_pipe(path):
        return read_pipe(path, lambda copy: _opened(copy, sample_type, variable, recording, may_be_cut=True))
    if not path.is_file():
        raise FileNotFoundError(f"no file at {path}")
    return _opened(path, sample_type, variable, recording, may_be_cut)


def _opened(
    path: Path, sample_type: str | None, variable: str | None, recording: str | None, may_be_cut: bool
) -> Capture:
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    kind = _format(path, sample_type)
    if sample_type is not None and kind not in ("raw", "GNU Radio"):
        raise ValueError(f"--sample-type is for raw IQ files; {path} states its own")
    if variable is not None and kind not in ("arrays", "Octave", "table"):
        raise ValueError(f"--variable picks an array or a column; {path} has only its samples")
    if recording is not None and (kind != "SigMF" or path.suffix.lower().startswith(".sigmf-")):
        raise ValueError(f"--recording picks one from a SigMF archive, which {path} is not")
    match kind:
        case "SigMF":
            return read_sigmf(path, recording)
        case "arrays":
            return open_variables(path, variable)
        case "Octave":
            found = read_octave_text(path)
            return named_capture(path, found, list(found), variable)
        case "table":
            return read_table(path, variable)
        case "WAV":
            return read_wave(path)
    if files := gnuradio_files(path):
        return read_gnuradio(*files, SampleType.parse(sample_type) if sample_type else None)
    samples = SampleType.parse(sample_type or RAW_SUFFIXES[path.suffix.lower()])
    # A recorder may be stopped within a sample, and a pipe cannot be read again.
    size = path.stat().st_size - may_be_cut * (path.stat().st_size % samples.size)
    try:
        return Capture(sample_stream(path, samples, [(0, size)]), [path], is_raw=True)
    except ValueError as error:
        raise ValueError(f"{error}. --sample-type gives another type") from None


def other_readings(path: Path) -> dict[str, Stored]:
    """A raw file under each common sample type."""
    size, kinds = path.stat().st_size, {name: SampleType.parse(name) for name in _COMMON_TYPES}
    return {name: sample_stream(path, kind, [(0, size - size % kind.size)]) for name, kind in kinds.items()}


def _format(path: Path, sample_type: str | None) -> str:
    """By the suffix where that names one format, and by the content where it does not."""
    suffix = path.suffix.lower()
    if SIGMF_SUFFIX.search(path.name):
        return "SigMF"
    if suffix == ".sigmf-collection":
        raise ValueError(f"{path} only lists recordings; name the .sigmf-meta file of one of them")
    if suffix in ARRAY_SUFFIXES:
        # MATLAB's `save -ascii` writes a bare table.
        return "table" if suffix == ".mat" and is_text(path) and not is_octave_text(path) else "arrays"
    if gnuradio_files(path):
        return "GNU Radio"
    if sample_type is not None:
        return "raw"
    if is_wave(path) or suffix in WAVE_SUFFIXES:
        return "WAV"
    if is_octave_text(path):
        return "Octave"
    if suffix in TABLE_SUFFIXES or is_text(path):
        return "table"
    if suffix not in RAW_SUFFIXES:
        raise ValueError(
            f"cannot tell the format of {path} from its suffix; use SigMF, .wav, .csv, .mat, .npz, .npy or "
            ".pt, or give --sample-type if it is raw IQ"
        )
    return "raw"
