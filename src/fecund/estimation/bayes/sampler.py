"""Samples a PyMC model's log posterior from a tape, with nutpie's NUTS."""

import dataclasses
from collections import deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any

import numpy as np

from fecund.estimation.bayes.graph import DATA
from fecund.estimation.bayes.priors import HYPER
from fecund.estimation.bayes.tape import player
from fecund.estimation.bayes.tape.graphs import Moving, Tracer
from fecund.estimation.bayes.tape.recorder import Playing, Recorder, Tape
from fecund.estimation.bayes.versions import nutpie, using_pytensor
from fecund.estimation.laws.law import Law
from fecund.numerics.ops import IMPOSSIBLE
from fecund.numerics.quadrature import for_a_tape
from fecund.support.arrays import Floats, Ints
from fecund.support.cores import available_cores
from fecund.support.errors import DataError

# -- A PyMC model's log posterior as a tape, in coordinates where it is close to a standard normal.

_graphs: dict[Hashable, "Graph"] = {}


class Graph:
    """The log posterior of a PyMC model for any data of one form, and the ``outputs`` to record."""

    def __init__(self, model: Any, outputs: Sequence[str]) -> None:
        self.data = {variable.name.removeprefix(DATA): variable for variable in model.data_vars}
        # Hyperparameters come last, so that the model's own variables keep their places in the vector.
        self.variables = sorted(model.value_vars, key=lambda variable: variable.name.startswith(HYPER))
        self.hyperparameters = sum(variable.name.startswith(HYPER) for variable in self.variables)
        self.outputs = [*model.replace_rvs_by_values([model[name] for name in outputs]), model.logp()]


def graph_of(law: Law, key: Hashable, build: Callable[[], Any], outputs: Sequence[str]) -> Graph:
    """``build`` makes the PyMC model: once for each key if the law is built in, and otherwise every time."""
    graphs = _graphs if law.is_built_in else {}
    with using_pytensor():
        if key not in graphs:
            context = copy_context()
            context.run(for_a_tape.set, True)
            graphs[key] = Graph(context.run(build), outputs)
        return graphs[key]


@dataclass(frozen=True)
class Peak:
    """The model's vector is ``centre`` + ``root`` · z near it. A short root leaves the last of z unscaled."""

    centre: Floats
    root: Floats
    log_mass: float = 0.0
    is_shoulder: bool = False

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])


class Density:
    """A graph with one table's data. ``shapes`` are those of the model's own free variables.

    Those, and then any hyperparameters of the priors, make up a vector.
    """

    def __init__(self, graph: Graph, inputs: Mapping[str, Any], shapes: Sequence[tuple[int, ...]]) -> None:
        self._graph, self._shapes = graph, [*shapes, *[()] * graph.hyperparameters]
        self._data = {variable: inputs[name] for name, variable in graph.data.items()}
        self._ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        self.size = int(self._ends[-1])
        # The length of any series that the model itself sizes by a parameter.
        self._terms = 1

    def completed(self, guess: Floats) -> Floats:
        """The vector that starts with these values, and is 0 in the rest."""
        return np.pad(guess, (0, self.size - len(guess)))

    def lengthened(self, needed: float) -> bool:
        """Whether the series was too short for that many terms. If so, it gets them and some more."""
        if is_short := needed > self._terms:
            self._terms = int(1.3 * needed)
        return bool(is_short)

    def near(self, vector: Floats) -> Playing:
        """As a function of the model's vector, with a series long enough around this one."""
        playing = Playing(self.around([Peak(np.zeros(self.size), np.zeros((0, 0)))]))
        playing(vector)
        return self.near(vector) if self.lengthened(playing.recorded[-1]) else playing

    def around(self, peaks: Sequence[Peak]) -> Tape:
        """As a function of z. For each peak it records the outputs, and then the terms that a series needs.

        Several peaks are laid on top of each other, so that a chain has no valley to cross: the Warp-U
        transformation of Wang, Jones and Meng (2022). Each z then stands for a point near each peak, and
        the last two numbers recorded for it are its log posterior and the log of its share.
        """
        recorder = Recorder(self.size)
        points = [_placed(recorder, peak) for peak in peaks]
        recorded, logps = map(np.array, zip(*(self._traced(recorder, x) for x in points), strict=True))
        if len(peaks) == 1:
            return recorder.finish(logps[0], recorded[0])
        do = recorder.apply
        # A point far from one peak may have no density there, and still have one near another.
        floor = recorder.constant(-1e200)
        shares = do(player.CHOOSE, logps, floor, do(player.LESS, floor, logps))
        shares = do(player.ADD, shares, _log_claims(recorder, np.array(points), peaks))
        total = _log_sum(recorder, shares)
        return recorder.finish(
            total, np.column_stack([recorded, logps, do(player.SUBTRACT, shares, total)]).ravel()
        )

    def _traced(self, recorder: Recorder, vector: Ints) -> tuple[Ints, Ints]:
        pieces = zip(self._graph.variables, np.split(vector, self._ends[:-1]), self._shapes, strict=True)
        given = self._data | {variable: Moving(piece.reshape(shape)) for variable, piece, shape in pieces}
        tracer = Tracer(recorder, self._terms)
        with using_pytensor():
            *outputs, logp = tracer.trace(self._graph.outputs, given)
        needed = recorder.reduced(player.MAXIMUM, np.array([recorder.constant(0), *tracer.lengths]))
        return np.concatenate([output.ravel() for output in (*outputs, needed)]), logp


def _placed(recorder: Recorder, peak: Peak) -> Ints:
    scaled, others = np.split(recorder.inputs, [len(peak.root)])
    vector = np.append(recorder.weighted_sums(scaled, peak.root.T), others)
    return recorder.apply(player.ADD, vector, recorder.constant(peak.centre))


def _log_claims(recorder: Recorder, points: Ints, peaks: Sequence[Peak]) -> Ints:
    """The part of its own point that each peak claims, times its volume. Claims on a point add up to 1."""
    do, heights = recorder.apply, []
    for peak in peaks:
        offset = do(player.SUBTRACT, points, recorder.constant(peak.centre))
        z = recorder.weighted_sums(offset, np.linalg.inv(peak.root).T.astype(float))
        fall = recorder.weighted_sums(do(player.MULTIPLY, z, z), np.full((z.shape[1], 1), -0.5))[:, 0]
        heights.append(do(player.ADD, fall, recorder.constant(peak.log_mass - peak.log_volume)))
    by_point = np.column_stack(heights)
    claims = do(player.SUBTRACT, by_point.diagonal(), _log_sum(recorder, by_point))
    return do(player.ADD, claims, recorder.constant(np.array([peak.log_volume for peak in peaks])))


def _log_sum(recorder: Recorder, logs: Ints) -> Ints:
    do, top = recorder.apply, recorder.reduced(player.MAXIMUM, logs)
    total = recorder.total(do(player.EXP, do(player.SUBTRACT, logs, top[..., None])))
    return do(player.ADD, top, do(player.LOG, total))


# -- Samples a tape with nutpie's NUTS, a chain to a core.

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
