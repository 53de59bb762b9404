"""The step of the constellation and the code."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.batching import choose, map_tensors
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.coding.ldpc import LARGEST_LLR, LDPCCode
from unfolded_jpnce.layers.control import Knob
from unfolded_jpnce.receiver.result import LARGEST_PRIOR
from unfolded_jpnce.receiver.unfolded.control import Controls
from unfolded_jpnce.receiver.unfolded.frame_model import FrameModel
from unfolded_jpnce.receiver.unfolded.state import BitBelief, State, SymbolBelief

_ITERATIONS_PER_LAYER = 2
# The share of a new message that replaces the old one.
_DAMPING = 0.75
# Of the cavity's variance: the posterior's lies between these, so that the site's is positive and finite.
_LEAST_KEPT, _MOST_KEPT = 0.02, 0.9
# A site errs little more than a guess of 0 would. These bound a loop that diverges.
_LARGEST_SITE_VARIANCE, _LARGEST_SITE = 1.5, 5.0


class DecoderStep(nn.Module):
    r"""The non-linear step of orthogonal AMP, with the decoder inside it as in turbo equalisation.

    The demapper gives extrinsic LLRs of the cavity ``(x̃, ṽ)``, and the decoder goes on from its last
    messages. With what it adds, each symbol has a posterior mean m, and a variance that averages to p.
    Dividing the cavity out gives the next site, as in expectation propagation (Minka, 2001):

    .. math:: \frac1v = \frac1p - \frac1{\tilde v}, \quad s = m + \frac{v}{\tilde v} (m - \tilde x)

    Both are damped. Without a code the constellation acts alone. A stream whose checks hold keeps its
    bits, and its symbols are known from then on, as in successive interference cancellation.
    """

    knobs = (
        Knob("code_weight", 2.0, factor=True),
        Knob("posterior_softness", 2.0, factor=True),
        Knob("posterior_variance", 3.0, factor=True),
        Knob("variance_floor", 4.0, factor=True),
        Knob("site_correction", 2.0, factor=True),
        Knob("site_step", 1.5, factor=True),
        Knob("site_variance_step", 1.5, factor=True),
        Knob("mean_step", 1.5, factor=True),
    )

    def forward(self, model: FrameModel, state: State, controls: Controls, code: LDPCCode | None) -> State:
        symbols, bits, misfit = self.updated(model, state.symbols, state.bits, controls, code)
        return replace(state, symbols=symbols, bits=bits, misfits=replace(state.misfits, symbols=misfit))

    def updated(
        self, model: FrameModel, old: SymbolBelief, bits: BitBelief, controls: Controls, code: LDPCCode | None
    ) -> tuple[SymbolBelief, BitBelief, Tensor]:
        """Also the cavities' distance from the constellation, over what their variance expects ``(B, U)``."""
        weight, widening, scale, floor, correction, *steps = (
            controls[knob.name].unsqueeze(-1) for knob in self.knobs
        )
        cavity, cavity_variance, decoding = old.cavity, old.cavity_variance, bits.decoding
        known = (bits.prior + bits.from_code).clamp(-LARGEST_PRIOR, LARGEST_PRIOR)
        llr, from_code = model.demapper.extrinsic(cavity, cavity_variance, known) + bits.prior, bits.from_code
        if code is not None and decoding is not None:
            blocks = map_tensors(lambda part: part.flatten(0, 2), decoding)
            blocks = code.iterated(llr.reshape(-1, code.n), blocks, _ITERATIONS_PER_LAYER)
            decoding = map_tensors(lambda part: part.unflatten(0, (*llr.shape[:2], -1)), blocks)
            extrinsic = blocks.extrinsic.view_as(llr)
            # As the decoder saw them, so that the bits are the codeword whose checks hold.
            llr, from_code = llr.clamp(-LARGEST_LLR, LARGEST_LLR) + extrinsic, weight * extrinsic
            known = (bits.prior + from_code).clamp(-LARGEST_PRIOR, LARGEST_PRIOR)
            # A frame of one stream has ended by then.
            if llr.shape[1] > 1:
                llr, decoding = (
                    choose(bits.decoded, *both) for both in ((bits.llr, llr), (bits.decoding, decoding))
                )
                known = choose(decoding.reliable.all(-1), LARGEST_PRIOR * llr.detach().sign(), known)
        mean, variances = model.demapper.moments(cavity, widening * cavity_variance, known)

        misfit = ((power(cavity - mean) + variances) / cavity_variance).mean(-1) + 1e-3
        kept = model.band_means(variances / cavity_variance)
        kept = (scale * kept + _LEAST_KEPT * floor).clamp_max(_MOST_KEPT)
        ratio = kept / (1 - kept)
        site_variance = (ratio / model.band_means(1 / cavity_variance)).clamp_max(_LARGEST_SITE_VARIANCE)
        site = mean + model.by_symbol(correction * ratio) * (mean - cavity)
        site = old.site + _DAMPING * steps[0] * (site - old.site)
        site = torch.view_as_complex(torch.view_as_real(site).clamp(-_LARGEST_SITE, _LARGEST_SITE))
        variance_step = (_DAMPING * steps[1]).clamp_max(1.5)
        symbols = replace(
            old,
            site=site,
            site_variance=old.site_variance * (site_variance / old.site_variance) ** variance_step,
            mean=old.mean + steps[2] * (mean - old.mean),
            variance=model.band_means(variances),
        )
        flips = (llr.detach() * bits.llr.detach() <= 0).sum(-1).to(llr.dtype) / llr.shape[-1]
        steady = (bits.steady + 1) * (flips == 0)
        return symbols, BitBelief(bits.prior, from_code, llr, decoding, flips, steady), misfit
