import math

from unfolded_jpnce.paths import candidates


def calibrated_llr(progress, layout):
    return progress.opinion.llr


def with_doubt(channel, symbols, layout):
    return channel


def has_signal(progress, prior):
    length = progress.received.shape[-1]
    noise_alone = length * (1 - math.log(2 * length))
    return (progress.opinion.cost < noise_alone) | (
        candidates.best_candidate(prior.template, progress.received).score > prior.search.threshold - 2.5
    )
