"""Samples a posterior around its peaks: with nutpie where that is possible, and otherwise with PyMC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fecund.estimation.bayes import nutpie_chains, pymc_chains
from fecund.estimation.bayes.chains import Advance, SamplerOptions, Stats
from fecund.estimation.bayes.density import CompiledDensity, Density
from fecund.estimation.bayes.peaks import Peak
from fecund.estimation.bayes.tape.recorder import Playing
from fecund.support.arrays import Floats
from fecund.support.notes import Note

# The seams between peaks need short steps.
_ACCEPT_BETWEEN_PEAKS = 0.95


@dataclass(frozen=True)
class Sample:
    """``draws`` is (chains, draws, variables)."""

    draws: Floats
    stats: Stats
    notes: list[Note]


def sample(density: Density, peaks: Sequence[Peak], options: SamplerOptions, advance: Advance) -> Sample:
    """Draws of the density's outputs."""
    rng = np.random.default_rng(options.seed)
    if len(peaks) > 1:
        options = replace(options, target_accept=max(options.target_accept, _ACCEPT_BETWEEN_PEAKS))
    target, notes = density.around(peaks), _reasons_for_pymc(density)
    if isinstance(target, Playing) and not notes:
        recorded, stats = nutpie_chains.run_chains(target.tape, options, advance, rng)
    else:
        recorded, stats = pymc_chains.run_chains(target, density.size, options, advance, rng)
    if len(peaks) > 1:
        recorded, stats["lp"] = _at_one_peak(recorded, len(peaks), rng)
    if density.lengthened(recorded[..., -1].max()):
        return sample(density, peaks, options, advance)
    return Sample(recorded[..., :-1], stats, notes)


def _reasons_for_pymc(density: Density) -> list[Note]:
    if isinstance(density, CompiledDensity):
        reason = f"The model or a prior applies PyTensor's {density.operation} to a parameter"
    elif fault := nutpie_chains.fault():
        reason = f"The fast sampler was written for nutpie 0.16, and the one installed failed ({fault})"
    else:
        return []
    text = f"{reason}, so the draws come from PyMC's own sampler. It is slower, and has the same posterior."
    return [Note("sampled_by_pymc", text)]


def _at_one_peak(recorded: Floats, peaks: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """For each draw, the values and the log posterior at one of its points, chosen by their shares."""
    by_peak = recorded.reshape(*recorded.shape[:2], peaks, -1)
    chosen = (by_peak[..., -1] + rng.gumbel(size=by_peak.shape[:3])).argmax(axis=-1)
    own = np.take_along_axis(by_peak, chosen[..., None, None], axis=2)[:, :, 0]
    return own[..., :-2], own[..., -2]
