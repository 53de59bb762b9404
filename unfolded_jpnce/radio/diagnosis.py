"""Why nothing in a recording decodes: the usual mistakes are undone in turn, until the pilots show."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch

from unfolded_jpnce.link.ambiguity import reference_ambiguity
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.radio import preset
from unfolded_jpnce.radio.filters import MOST_OVERSAMPLING, Samples, joined
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.segments import finite
from unfolded_jpnce.radio.synchronisation import rough_runs

# Each guess is tried on this many periods, where the recording is loudest.
_PERIODS = 10
# Enough for those at an oversampling of 48, and to show how often the pilots repeat.
EXCERPT_SAMPLES = 2**17
_USUAL_OVERSAMPLING = (1, 2, 3, 4, 5, 6, 8, 10, 16)
# A guess wins with this many times the evidence of the given settings, and this much more [log odds].
_WINNING_RATIO, _WINNING_MARGIN = 1.5, 60.0
# With this much, the pilots are plainly there, and no further guess is tried.
_PLAIN_EVIDENCE = 20.0 * _PERIODS
# Unclipped, only a sample or two reach the largest value.
_CLIPPED_SHARE = 0.02
# Noise's correlation with itself stays below this many error bars.
_REPEAT_ERROR_BARS = 5.0
# The pulse and the echoes make peaks too, within this many widths of the one at a lag of 0.
_ECHO_WIDTHS = 30
# The recorded band is searched in tiles of half the link's, the loudest first, and in no more than these.
_MOST_TILES, _PLAINLY_LOUDER = 16, 1.3
# As for the estimators' warning.
_AMBIGUOUS = 0.9


@dataclass(frozen=True, eq=False)
class _Guess:
    causes: tuple[str, ...]
    samples: Samples
    search: Search

    def changed(self, cause: str, samples: Samples | None = None, **search: object) -> "_Guess":
        samples = self.samples if samples is None else samples
        return _Guess((*self.causes, cause), samples, replace(self.search, **search))  # type: ignore[arg-type]

    def excerpt(self) -> Samples:
        return _loudest(self.samples, round(_PERIODS * self.search.period * self.search.oversampling))

    def evidence(self) -> tuple[float, float]:
        """For frames, in log odds, and their offset."""
        runs = rough_runs(self.excerpt(), self.search)
        offsets = np.concatenate([run.offsets for run in runs] or [np.zeros(1)])
        return sum(run.evidence.sum() for run in runs), float(np.median(offsets))


def loudest_excerpt(blocks: Iterable[Samples]) -> Samples:
    """From the loudest antenna, if there are several."""
    best, best_energy, recent = np.zeros(0, complex), -1.0, np.zeros(0, complex)
    for block in blocks:
        recent = joined([recent, finite(block)[0]])[..., -2 * EXCERPT_SAMPLES :]
        part = _loudest(max(np.atleast_2d(recent), key=lambda row: np.vdot(row, row).real), EXCERPT_SAMPLES)
        if (energy := float(np.vdot(part, part).real)) >= best_energy:
            best, best_energy = part, energy
    return np.ascontiguousarray(best)


def diagnose(
    samples: Samples,
    search: Search,
    frame: Frame | None,
    other_types: Mapping[str, Samples],
    has_pilots: bool = False,
) -> str:
    """For a :func:`loudest_excerpt`. ``other_types`` are those of the same file as other sample types.

    Without a ``frame`` they are packets, for which no flag sets one. ``has_pilots`` says that the whole
    recording has shown them, though the excerpt may be too noisy to.
    """
    if not samples.any():
        return "The recording is silent"
    given = _Guess((), samples, search)
    own, _ = given.evidence()
    louder, quieter = _tiles(given)
    # A signal elsewhere in the band leaves an alias that shows the pilots too, so it need not win by much.
    for guess in _at_other_offsets(given, louder):
        if guess.evidence()[0] > max(own, _PLAIN_EVIDENCE):
            return f"The likely cause: {guess.causes[0]}"
    results: list[tuple[float, _Guess]] = []
    for group in _guesses(given, frame, other_types, louder, quieter):
        results += [(guess.evidence()[0], guess) for guess in group]
        if (most := max(result[0] for result in results)) > _WINNING_RATIO * own + _PLAIN_EVIDENCE:
            break
    # Of guesses that do about as well, the first assumes the least.
    evidence, guess = next(result for result in results if result[0] >= 0.9 * most)
    if evidence > _WINNING_RATIO * own + _WINNING_MARGIN:
        return f"The likely cause: {', and '.join(guess.causes)}"
    return _without_a_remedy(given, has_pilots or own > _WINNING_MARGIN, frame is None)


def _without_a_remedy(given: _Guess, has_pilots: bool, is_packets: bool) -> str:
    search, parts = given.search, np.abs(given.excerpt().view(float))
    clipped = float(np.mean(parts >= 0.99 * parts.max()))
    # Faint noise in a converter's last bit reaches its largest value often, too.
    if clipped > _CLIPPED_SHARE and (has_pilots or parts.max() > 0.5):
        return f"The likely cause: clipping, in {clipped:.0%} of the I and Q values; lower the gain"
    if len(given.samples) < search.length * search.oversampling:
        return f"The recording is shorter than a frame of {search.length * search.oversampling:g} samples"
    if is_packets and has_pilots:
        return (
            "The pilots are there, so the SNR is too low for this constellation and rate, or another signal "
            "interferes, or the channel is too wide, or the frames are not those of `send`"
        )
    if not has_pilots:
        flags = "" if is_packets else " (--frame.*, --preset)"
        return f"It holds noise alone, or other frames than these{flags}"
    ranges = min(search.prefix, search.length - 1), search.max_doppler + search.max_frequency_offset
    if reference_ambiguity(torch.from_numpy(search.reference), *ranges).correlation > _AMBIGUOUS:
        return (
            "The likely cause: these pilots do not show where a frame starts, over this range of offsets; "
            "lower --max-frequency-offset, or send --preset radio"
        )
    return (
        "The pilots are there, so either the SNR is too low, or the frame's data differ (--frame.qam_order, "
        "--frame.guard_indices, --frame.c2, --frame.waveform), or the channel exceeds --max-delay or "
        "--max-doppler"
    )


def _guesses(
    given: _Guess,
    frame: Frame | None,
    other_types: Mapping[str, Samples],
    louder: list[float],
    quieter: list[float],
) -> Iterator[list[_Guess]]:
    """In groups, the commonest mistakes first."""
    repeat, search = _repeat_interval(given.samples), given.search
    swapped = given.changed("I and Q are swapped (--swap-iq)", given.samples.conj())
    yield [swapped]
    yield [given.changed(f"another sample type (--sample-type {name})", x) for name, x in other_types.items()]
    yield [*_at_other_rates(given, repeat), *_at_other_rates(swapped, repeat)]
    yield _at_other_offsets(given, [*louder[:1], search.frequency_offset])
    yield _at_other_offsets(swapped, [-centre for centre in louder[:2]])
    others = [
        _Guess(
            (f"the wrong frame ({flags})",),
            given.samples,
            Search.for_frame(
                other,
                *ranges,
                oversampling=search.oversampling,
                rolloff=search.rolloff,
                frequency_offset=search.frequency_offset * other.num_subcarriers / search.length,
            ),
        )
        for flags, other, ranges in _known_frames()
        if frame is not None and other != frame
    ]
    yield others
    for guess in others:
        yield list(_at_other_rates(guess, repeat))
    yield _at_other_offsets(given, quieter)


def _tiles(guess: _Guess) -> tuple[list[float], list[float]]:
    """Centres across the recorded band [subcarrier spacings]: those louder than the given, and the rest."""
    search, spectrum = guess.search, np.abs(scipy.fft.fft(guess.excerpt())) ** 2
    if search.oversampling == 1:
        return [], []
    width, edge = search.length / 2, search.band_edge
    places = 2 * edge * scipy.fft.fftfreq(len(spectrum))
    tiles = np.rint((places - search.frequency_offset) / width)
    numbers = np.unique(tiles)
    # The median passes over DC and tones.
    levels = np.asarray(scipy.ndimage.median(spectrum, tiles - numbers[0], numbers - numbers[0]))
    order = [index for index in np.argsort(-levels)[:_MOST_TILES] if numbers[index]]
    centres = np.clip(search.frequency_offset + numbers[order] * width, -edge, edge)
    louder = levels[order] > _PLAINLY_LOUDER * levels[numbers == 0].sum()
    return centres[louder].tolist(), centres[~louder].tolist()


def _at_other_offsets(guess: _Guess, centres: list[float]) -> list[_Guess]:
    """Tuned to where the pilots show best round any of the ``centres``."""
    search, edge = guess.search, guess.search.band_edge
    reach = search.length / (2 if search.oversampling == 1 else 4)
    found = [
        (*guess.changed("", frequency_offset=centre, max_frequency_offset=reach).evidence(), centre)
        for centre in centres
    ]
    evidence, away, centre = max(found, default=(0, 0, 0))
    if evidence <= 0:
        return []
    offset = (centre + away + edge) % (2 * edge) - edge
    limit = abs(offset - search.frequency_offset) + search.max_doppler + 1
    flags = f"--max-frequency-offset {limit:.0f}"
    if limit > search.length / 4:
        flags = f"--frequency-offset {offset:.1f}"
    cause = f"a carrier offset of about {offset:+.0f} subcarrier spacings ({flags})"
    return [guess.changed(cause, frequency_offset=offset, max_frequency_offset=1)]


def _known_frames() -> Iterator[tuple[str, Frame, tuple[float, float, float]]]:
    yield "it is the default one: give no --preset or --frame flags", Frame(), (12, 3, 1)
    ranges = preset.MAX_DELAY, preset.MAX_DOPPLER, preset.MAX_FREQUENCY_OFFSET
    for order in preset.QAM_ORDERS:
        yield f"--preset radio --frame.qam_order {order}", preset.radio_frame(qam_order=order), ranges


def _at_other_rates(guess: _Guess, repeat: float) -> Iterator[_Guess]:
    search = guess.search
    for rate in (*_USUAL_OVERSAMPLING, round(repeat / search.period, 4)):
        if rate != search.oversampling and (rate == 1 or 1 + search.rolloff <= rate <= MOST_OVERSAMPLING):
            # The centre was given as a share of the recorded band.
            centre = search.frequency_offset * rate / search.oversampling
            flags = f"--oversampling {rate:g}" + f" --frequency-offset {centre:g}" * bool(centre)
            yield guess.changed(f"another sample rate ({flags})", oversampling=rate, frequency_offset=centre)


def _repeat_interval(samples: Samples) -> float:
    """After how many samples the pilots come again; 0 if nothing does."""
    if len(samples) < 64:
        return 0.0
    spectrum = np.abs(scipy.fft.fft(samples - samples.mean(), 2 * len(samples))) ** 2
    correlation = np.abs(scipy.fft.ifft(spectrum)[: len(samples) // 2]) ** 2
    peaks, _ = scipy.signal.find_peaks(correlation, _REPEAT_ERROR_BARS**2 * np.median(correlation))
    peaks = peaks[peaks > _ECHO_WIDTHS * np.argmax(correlation < correlation[0] / 4)]
    if not len(peaks):
        return 0.0
    lag = peaks[correlation[peaks] >= 0.5 * correlation[peaks].max()][0]
    below, top, above = np.sqrt(correlation[lag - 1 : lag + 2])
    return float(lag + (above - below) / (2 * (2 * top - above - below) + 1e-300))


def _loudest(samples: Samples, count: int) -> Samples:
    if len(samples) <= count:
        return samples
    sums = np.cumsum(np.abs(samples) ** 2)
    first = int(np.argmax(sums[count:] - sums[:-count]))
    return samples[first : first + count + 1]
