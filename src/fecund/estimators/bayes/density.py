"""A PyMC model's log posterior as a tape, in coordinates where it is close to a standard normal."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any

import numpy as np

from fecund.contract.law import Law
from fecund.data.arrays import Floats, Ints
from fecund.estimators.bayes.graph import DATA
from fecund.estimators.bayes.imports import using_pytensor
from fecund.estimators.bayes.priors import HYPER
from fecund.numerics.quadrature import for_a_tape
from fecund.numerics.tape import player
from fecund.numerics.tape.graphs import Moving, Tracer
from fecund.numerics.tape.recorder import Playing, Recorder, Tape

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
