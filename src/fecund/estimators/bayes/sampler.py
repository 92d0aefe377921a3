"""Samples a tape with nutpie's NUTS, a chain to a core."""

import dataclasses
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.cores import available_cores
from fecund.data.errors import DataError
from fecund.estimators.bayes.density import Density, Peak
from fecund.estimators.bayes.imports import nutpie
from fecund.numerics.ops import IMPOSSIBLE
from fecund.numerics.tape import player
from fecund.numerics.tape.recorder import Playing, Tape

Stats = dict[str, np.ndarray]

_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}
_MANY_DIMENSIONS, _SHORTEST_PATH = 250, 2.4


def sample(
    density: Density, peaks: Sequence[Peak], advance: Callable[[float], None], *, seed: int, **options: Any
) -> tuple[Floats, Stats]:
    """The recorded variables as (chains, draws, variables), and the sampler's statistics."""
    rng = np.random.default_rng(seed)
    if len(peaks) > 1:
        # The seams between peaks need short steps.
        options["target_accept"] = max(options["target_accept"], 0.95)
    tape = density.around(peaks)
    limit = {"maxdepth": _useful_depth(tape, rng, options)} if tape.inputs >= _MANY_DIMENSIONS else {}
    recorded, stats = _run_chains(tape, advance, rng, **options, **limit)
    del stats["step_size"]
    if len(peaks) > 1:
        recorded = recorded.reshape(*recorded.shape[:2], len(peaks), -1)
        chosen = (recorded[..., -1] + rng.gumbel(size=recorded.shape[:3])).argmax(axis=-1)
        recorded = np.take_along_axis(recorded, chosen[..., None, None], axis=2)[:, :, 0]
        recorded, stats["lp"] = recorded[..., :-2], recorded[..., -2]
    if density.lengthened(recorded[..., -1].max()):
        return sample(density, peaks, advance, seed=seed, **options)
    return recorded[..., :-1], stats


def _useful_depth(tape: Tape, rng: np.random.Generator, options: Mapping[str, Any]) -> int:
    """The depth of tree whose path is about half way round a normal law, at the step of a short trial.

    In many dimensions NUTS may go nearly all the way round, and then draws a point opposite the last. That
    costs twice the steps, and tells little about the spread.
    """
    trial = {**options, "chains": 1, "tune": 100, "draws": 2, "maxdepth": 5}
    step = _run_chains(tape, lambda _: None, rng, **trial)[1]["step_size"].mean()
    return int(np.clip(np.ceil(np.log2(_SHORTEST_PATH / step)), 3, 10))


class _Chain:
    """One chain, with memory and a seed of its own, so that it does not matter what runs beside it."""

    def __init__(self, tape: Tape, seed: int, draws: int, tune: int, **options: Any) -> None:
        self._playing, self._tune, self._length, self._shown = Playing(tape), tune, draws + tune, 0
        start = self._start(np.random.default_rng(seed))
        options |= {"draws": draws, "tune": tune, "seed": seed}
        quietly = {"progress_bar": False, "blocking": False, "return_raw_trace": True}
        self.running = nutpie.sample(self._model(start), chains=1, cores=1, **quietly, **options)

    def _start(self, rng: np.random.Generator) -> Floats:
        for shrink in 0.7 ** np.arange(60):
            z = rng.uniform(-2, 2, self._playing.tape.inputs) * shrink
            logp, gradient = self._playing(z)
            if IMPOSSIBLE < logp < np.inf and np.isfinite(gradient).all():
                return z
        raise DataError(
            "The posterior has no finite density and slope near its peak, so it cannot be sampled. Check "
            "that the priors allow what the data show, and that the model's formulas stay finite there."
        )

    def _model(self, start: Floats) -> Any:
        """What nutpie's own compiler would return. The fields that sampling does not use vary by version."""
        kind, length = nutpie.compile_pymc.CompiledPyMCModel, len(self._playing.tape.recorded)
        given = {
            "compiled_logp_func": player.with_gradient,
            "compiled_expand_func": player.record,
            "user_data": self._playing.header,
            # Keeps the memory alive for as long as the sampler's thread may use it.
            "logp_func": self._playing,
            "initial_point_func": lambda _: start,
            "_n_dim": len(start),
            "n_expanded": length,
            "shape_info": (["recorded"], None, [(length,)]),
        }
        return kind(**dict.fromkeys(field.name for field in dataclasses.fields(kind)) | given)

    def progress(self) -> float:
        """The share of the chain that was drawn since this was last asked."""
        before, self._shown = self._shown, self._playing.points_recorded
        return (self._shown - before) / self._length

    def kept(self, trace: Any) -> tuple[Floats, Stats]:
        import pyarrow

        drawn, stats = (pyarrow.record_batch(part[0]).slice(self._tune) for part in trace.get_arrow_trace())
        recorded = drawn["recorded"].flatten().to_numpy().reshape(len(drawn), -1)
        return recorded, {name: stats[own].to_numpy(zero_copy_only=False) for own, name in _STATS.items()}


def _run_chains(
    tape: Tape, advance: Callable[[float], None], rng: np.random.Generator, *, chains: int, **options: Any
) -> tuple[Floats, Stats]:
    seeds, cores = deque(rng.integers(2**63, size=chains).tolist()), available_cores()
    running, finished = deque[_Chain](), []
    try:
        while seeds or running:
            while seeds and len(running) < cores:
                running.append(_Chain(tape, seeds.popleft(), **options))
            try:
                trace = running[0].running.wait(timeout=0.2)
            except TimeoutError:
                trace = None
            advance(sum(chain.progress() for chain in running) / chains)
            if trace is not None:
                finished.append(running.popleft().kept(trace))
    except KeyboardInterrupt:
        for chain in running:
            chain.running.cancel()
        raise
    stats = {name: np.array([own[name] for _, own in finished]) for name in _STATS.values()}
    return np.array([recorded for recorded, _ in finished]), stats
