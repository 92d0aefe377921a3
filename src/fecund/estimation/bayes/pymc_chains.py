"""Samples any log density with ``pm.sample``, a chain at a time. It uses only what PyMC makes public."""

import numpy as np

from fecund.estimation.bayes.chains import (
    STATS,
    Advance,
    SamplerOptions,
    Stats,
    chain_seeds,
    joined,
    starting_point,
)
from fecund.estimation.bayes.density import Target
from fecund.estimation.bayes.versions import PyMCModel, ValueAndGradient, pm, pytensor, using_pytensor
from fecund.support.arrays import Floats


def run_chains(
    target: Target, size: int, options: SamplerOptions, advance: Advance, rng: np.random.Generator
) -> tuple[Floats, Stats]:
    chains = []
    for seed in chain_seeds(rng, options.chains):
        start = starting_point(target, size, seed)
        # PyTensor only passes numbers to the target and back, which is not worth compiling.
        with using_pytensor(), pytensor.config.change_flags(mode="FAST_COMPILE"):
            points, stats = _run_chain(_model(target, start), seed, options, advance)
        recorded = []
        for point in points:
            target(point)
            recorded.append(target.recorded)
        chains.append((np.array(recorded), stats))
    return joined(chains)


def _model(target: Target, start: Floats) -> PyMCModel:
    def finite_or_impossible(z: Floats) -> tuple[float, Floats]:
        logp, gradient = target(z)
        if np.isfinite(logp) and np.isfinite(gradient).all():
            return logp, gradient
        return -np.inf, np.zeros(len(z))

    with pm.Model(model=None) as model:
        z = pm.Flat("z", shape=len(start), initval=start)
        pm.Potential("target", ValueAndGradient(finite_or_impossible)(z)[0])
    return model


def _run_chain(
    model: PyMCModel, seed: int, options: SamplerOptions, advance: Advance
) -> tuple[Floats, Stats]:
    length, done = options.tune + options.draws, 0

    def count(**_: object) -> None:
        nonlocal done
        done += 1
        advance(1 / (length * options.chains))

    trace = pm.sample(
        options.draws,
        tune=options.tune,
        chains=1,
        cores=1,
        random_seed=seed,
        target_accept=options.target_accept,
        nuts_sampler="pymc",
        init="adapt_diag",
        discard_tuned_samples=False,
        compute_convergence_checks=False,
        quiet=True,
        callback=count,
        model=model,
    )
    # When it is interrupted, PyMC returns the draws that it has.
    if done < length:
        raise KeyboardInterrupt
    stats = {name: trace.sample_stats[name].to_numpy()[0] for name in STATS}
    return trace.posterior["z"].to_numpy()[0], stats
