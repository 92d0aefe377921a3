"""Samples a tape with nutpie's NUTS, a chain to a core.

nutpie takes compiled functions only through a class that is not public, so it is tried before it is trusted.
"""

import dataclasses
from collections import deque
from dataclasses import replace
from typing import Any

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
from fecund.estimation.bayes.tape import player
from fecund.estimation.bayes.tape.recorder import Playing, Recorder, Tape
from fecund.support.arrays import Floats
from fecund.support.cores import available_cores

# The statistics that nutpie does not call what ArviZ does.
_NUTPIE_NAMES = {"lp": "logp", "tree_depth": "depth"}
_MANY_DIMENSIONS = 250
# Somewhat less than half way round a standard normal law.
_SHORTEST_PATH = 2.4


def fault() -> str | None:
    """Why the installed nutpie cannot sample a tape, or None if a short trial shows that it can."""
    recorder = Recorder(2)
    squares = recorder.apply(player.MULTIPLY, recorder.inputs, recorder.inputs)
    logp = recorder.weighted_sums(squares, np.full((2, 1), -0.5))[0]
    trial = SamplerOptions(seed=0, draws=10, chains=1, tune=20, target_accept=0.8)
    try:
        chain = _Chain(recorder.finish(logp, recorder.inputs), trial.seed, trial, most_depth=5)
        drawn, stats = chain.kept(chain.running.wait(timeout=None))
        is_right = drawn.shape == (trial.draws, 2) and np.allclose(stats["lp"], -(drawn**2).sum(axis=1) / 2)
    except Exception as error:  # A changed or broken library can fail in any way.
        return f"{type(error).__name__}: {error}".splitlines()[0].rstrip(".")
    return None if is_right and np.ptp(drawn) > 0 else "a trial gave wrong draws"


def run_chains(
    tape: Tape, options: SamplerOptions, advance: Advance, rng: np.random.Generator
) -> tuple[Floats, Stats]:
    most_depth = _useful_depth(tape, options, rng) if tape.inputs >= _MANY_DIMENSIONS else None
    seeds, cores = deque(chain_seeds(rng, options.chains)), available_cores()
    running: deque[_Chain] = deque()
    finished = []
    try:
        while seeds or running:
            while seeds and len(running) < cores:
                running.append(_Chain(tape, seeds.popleft(), options, most_depth))
            try:
                trace = running[0].running.wait(timeout=0.2)
            except TimeoutError:
                trace = None
            advance(sum(chain.progress() for chain in running) / options.chains)
            if trace is not None:
                finished.append(running.popleft().kept(trace))
    except KeyboardInterrupt:
        for chain in running:
            chain.running.cancel()
        raise
    return joined(finished)


def _useful_depth(tape: Tape, options: SamplerOptions, rng: np.random.Generator) -> int:
    """The depth of tree whose path is about half way round a normal law, at the step of a short trial.

    In many dimensions NUTS may go nearly all the way round, and then draws a point opposite the last. That
    costs twice the steps, and tells little about the spread.
    """
    chain = _Chain(tape, chain_seeds(rng, 1)[0], replace(options, tune=100, draws=2), most_depth=5)
    step = chain.kept(chain.running.wait(timeout=None))[1]["step_size"].mean()
    return int(np.clip(np.ceil(np.log2(_SHORTEST_PATH / step)), 3, 10))


class _Chain:
    """One chain, with memory of its own. It starts to run in a thread of nutpie's as soon as it is made."""

    def __init__(self, tape: Tape, seed: int, options: SamplerOptions, most_depth: int | None) -> None:
        import nutpie

        self._playing = Playing(tape)
        self._options = options
        self._shown = 0
        start = starting_point(self._playing, tape.inputs, seed)
        self.running = nutpie.sample(
            self._model(nutpie.compile_pymc.CompiledPyMCModel, start),
            chains=1,
            cores=1,
            seed=seed,
            draws=options.draws,
            tune=options.tune,
            target_accept=options.target_accept,
            progress_bar=False,
            blocking=False,
            return_raw_trace=True,
            **({} if most_depth is None else {"maxdepth": most_depth}),
        )

    def _model(self, kind: type, start: Floats) -> object:
        """What nutpie's own compiler would return. The fields that sampling does not use vary by version."""
        length = len(self._playing.tape.recorded)
        given = {
            "compiled_logp_func": player.with_gradient,
            "compiled_expand_func": player.record,
            "user_data": self._playing.header,
            # This keeps the memory alive for as long as the sampler's thread may use it.
            "logp_func": self._playing,
            "initial_point_func": lambda _: start,
            "_n_dim": len(start),
            "n_expanded": length,
            "shape_info": (["recorded"], None, [(length,)]),
        }
        return kind(**dict.fromkeys(field.name for field in dataclasses.fields(kind)) | given)

    def progress(self) -> float:
        """The share of the chain that was drawn since this was last asked."""
        before = self._shown
        self._shown = self._playing.points_recorded
        return (self._shown - before) / (self._options.tune + self._options.draws)

    def kept(self, trace: Any) -> tuple[Floats, Stats]:
        """What was recorded after tuning, and the statistics, from nutpie's raw trace."""
        import pyarrow

        parts = trace.get_arrow_trace()
        drawn, stats = (pyarrow.record_batch(part[0]).slice(self._options.tune) for part in parts)
        recorded = drawn["recorded"].flatten().to_numpy().reshape(len(drawn), -1)
        columns = {name: stats[_NUTPIE_NAMES.get(name, name)] for name in (*STATS, "step_size")}
        return recorded, {name: column.to_numpy(zero_copy_only=False) for name, column in columns.items()}
