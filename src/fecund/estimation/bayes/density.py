"""A PyMC model's log posterior as a function of one vector, on a tape or else compiled by PyTensor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from contextvars import copy_context
from typing import Protocol

import numpy as np
from scipy.special import logsumexp, softmax

from fecund.estimation.bayes.graph import DATA, AsTensors, Inputs, as_constants, as_data
from fecund.estimation.bayes.peaks import Peak
from fecund.estimation.bayes.priors import HYPER
from fecund.estimation.bayes.tape import player
from fecund.estimation.bayes.tape.graphs import MissingOperation, Moving, Tracer
from fecund.estimation.bayes.tape.recorder import Playing, Recorder
from fecund.estimation.bayes.versions import PyMCModel, pytensor, using_pytensor
from fecund.estimation.laws.law import Law
from fecund.numerics.quadrature import for_a_tape
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError

Shape = tuple[int, ...]

# A point far from one peak may have no density there, and still have one near another. Its log is then this.
_FLOOR = -1e200

_graphs: dict[Hashable, "Graph"] = {}


def density_of(
    law: Law,
    key: Hashable,
    build: Callable[[AsTensors], PyMCModel],
    *,
    inputs: Inputs,
    shapes: Sequence[Shape],
    outputs: Sequence[str],
) -> "Density":
    """The posterior of the model that ``build`` makes of the ``inputs``: on a tape, if that can hold it.

    For a tape, a built-in law's model is built once for each ``key``. ``shapes`` are those of the model's own
    free variables, and ``outputs`` names the variables to record.
    """
    graphs = _graphs if law.is_built_in else {}
    with using_pytensor():
        if key not in graphs:
            context = copy_context()
            context.run(for_a_tape.set, True)
            graphs[key] = Graph(context.run(build, as_data), outputs)
    try:
        return TapedDensity(graphs[key], inputs, shapes)
    except MissingOperation as missing:
        with using_pytensor():
            graph = Graph(build(as_constants), outputs)
        return CompiledDensity(graph, shapes, str(missing))


class Target(Protocol):
    """What a chain samples."""

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The log density and its gradient."""

    @property
    def recorded(self) -> Floats:
        """The values to keep of the latest point."""


class Graph:
    """The log posterior of a PyMC model, and the ``outputs`` to record."""

    def __init__(self, model: PyMCModel, outputs: Sequence[str]) -> None:
        self.model = model
        self.data = {variable.name.removeprefix(DATA): variable for variable in model.data_vars}
        # Hyperparameters come last, so that the model's own variables keep their places in the vector.
        self.variables = sorted(model.value_vars, key=lambda variable: variable.name.startswith(HYPER))
        self.hyperparameters = sum(variable.name.startswith(HYPER) for variable in self.variables)
        self.outputs = model.replace_rvs_by_values([model[name] for name in outputs])
        self.logp = model.logp()


class Density(ABC):
    """The posterior of one table. The model's own variables, and then any hyperparameters, form a vector."""

    def __init__(self, graph: Graph, shapes: Sequence[Shape]) -> None:
        self._graph = graph
        self._shapes = [*shapes, *[()] * graph.hyperparameters]
        self._ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        self.size = int(self._ends[-1])

    def completed(self, guess: Floats) -> Floats:
        """The vector that starts with these values, and is 0 in the rest."""
        return np.pad(guess, (0, self.size - len(guess)))

    @abstractmethod
    def near(self, vector: Floats) -> Target:
        """As a function of the model's vector, with a series long enough around this one."""

    @abstractmethod
    def around(self, peaks: Sequence[Peak]) -> Target:
        """As a function of z. For each peak it records the outputs, and then the terms that a series needs.

        Several peaks are laid on top of each other, so that a chain has no valley to cross: the Warp-U
        transformation of Wang, Jones and Meng (2022). Each z then stands for a point near each peak, and
        the last two numbers recorded for it are its log posterior and the log of its share.
        """

    def lengthened(self, needed: float) -> bool:
        """Whether a series was too short for that many terms. If so, it gets them and some more."""
        return False

    def _by_variable(self, vector: np.ndarray) -> list[np.ndarray]:
        pieces = np.split(vector, self._ends[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]

    def _no_peak(self) -> Peak:
        """That for which z is the model's vector itself."""
        return Peak(np.zeros(self.size), np.zeros((0, 0)))


class TapedDensity(Density):
    """Making one raises MissingOperation if the tape cannot hold the graph."""

    def __init__(self, graph: Graph, inputs: Inputs, shapes: Sequence[Shape]) -> None:
        super().__init__(graph, shapes)
        self._data = {variable: inputs[name] for name, variable in graph.data.items()}
        # The length of any series that the model itself sizes by a parameter.
        self._terms = 1
        self._unscaled: Playing | None = self.around([self._no_peak()])

    def lengthened(self, needed: float) -> bool:
        if not needed > self._terms:
            return False
        self._terms = int(1.3 * needed)
        return True

    def near(self, vector: Floats) -> Playing:
        # The first tape is given away, so that its memory is free again before the chains run.
        playing = self._unscaled or self.around([self._no_peak()])
        self._unscaled = None
        playing(vector)
        return self.near(vector) if self.lengthened(playing.recorded[-1]) else playing

    def around(self, peaks: Sequence[Peak]) -> Playing:
        recorder = Recorder(self.size)
        points = [_placed(recorder, peak) for peak in peaks]
        recorded, logps = map(np.array, zip(*(self._traced(recorder, x) for x in points), strict=True))
        if len(peaks) == 1:
            return Playing(recorder.finish(logps[0], recorded[0]))
        do, floor = recorder.apply, recorder.constant(_FLOOR)
        shares = do(player.CHOOSE, logps, floor, do(player.LESS, floor, logps))
        shares = do(player.ADD, shares, _log_claims(recorder, np.array(points), peaks))
        total = _log_sum(recorder, shares)
        by_peak = np.column_stack([recorded, logps, do(player.SUBTRACT, shares, total)])
        return Playing(recorder.finish(total, by_peak.ravel()))

    def _traced(self, recorder: Recorder, vector: Ints) -> tuple[Ints, Ints]:
        graph, tracer = self._graph, Tracer(recorder, self._terms)
        moving = dict(zip(graph.variables, map(Moving, self._by_variable(vector)), strict=True))
        with using_pytensor():
            *outputs, logp = tracer.trace([*graph.outputs, graph.logp], self._data | moving)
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


class CompiledDensity(Density):
    """For a graph, with its data as constants, that has an ``operation`` which the tape lacks."""

    def __init__(self, graph: Graph, shapes: Sequence[Shape], operation: str) -> None:
        super().__init__(graph, shapes)
        self.operation = operation
        with using_pytensor(with_compiler=True):
            try:
                gradient = graph.model.dlogp([graph.model.values_to_rvs[value] for value in graph.variables])
            except (NotImplementedError, pytensor.gradient.NullTypeGradError):
                raise DataError(
                    f"The model or a prior applies PyTensor's {operation} to a parameter, and PyTensor "
                    "cannot find the posterior's slope. Choose another prior, or keep to the functions of "
                    "fecund.math."
                ) from None
            self._function = graph.model.compile_fn(
                [graph.logp, gradient, *graph.outputs], inputs=graph.variables, point_fn=False
            )

    def near(self, vector: Floats) -> Target:
        return self.around([self._no_peak()])

    def around(self, peaks: Sequence[Peak]) -> Target:
        return _Warped(self._evaluated, peaks)

    def _evaluated(self, vector: Floats) -> tuple[float, Floats, Floats]:
        with np.errstate(all="ignore"):
            logp, gradient, *outputs = self._function(*self._by_variable(vector))
        # PyTensor sizes a series anew at each point, so none ever needs more terms.
        return float(logp), gradient, np.concatenate([*map(np.ravel, outputs), [0.0]])


class _Warped:
    """``Density.around`` in NumPy. ``evaluated`` gives a log posterior, its gradient and what to record."""

    def __init__(
        self, evaluated: Callable[[Floats], tuple[float, Floats, Floats]], peaks: Sequence[Peak]
    ) -> None:
        self._evaluated = evaluated
        self._centres = np.array([peak.centre for peak in peaks])
        self._roots = np.array([peak.root for peak in peaks])
        self._inverses = np.linalg.inv(self._roots)
        self._log_volumes = np.array([peak.log_volume for peak in peaks])
        self._log_heights = np.array([peak.log_mass for peak in peaks]) - self._log_volumes
        self.recorded = np.zeros(0)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        if len(self._centres) > 1:
            with np.errstate(all="ignore"):
                return self._around_several(point)
        root = self._roots[0]
        scaled, others = np.split(point, [len(root)])
        logp, gradient, self.recorded = self._evaluated(self._centres[0] + np.append(root @ scaled, others))
        return logp, np.append(gradient[: len(root)] @ root, gradient[len(root) :])

    def _around_several(self, z: Floats) -> tuple[float, Floats]:
        points = self._centres + self._roots @ z
        logps, gradients, recorded = map(np.array, zip(*map(self._evaluated, points), strict=True))
        # Each peak's normal law at each point, and its slope there. The axes are points, peaks, coordinates.
        standard = np.einsum("kij,pkj->pki", self._inverses, points[:, None] - self._centres)
        heights = self._log_heights - (standard**2).sum(axis=-1) / 2
        slopes = -np.einsum("kij,pki->pkj", self._inverses, standard)
        claims = heights.diagonal() - logsumexp(heights, axis=1) + self._log_volumes
        claim_slopes = np.einsum("pk,pkj->pj", np.eye(len(points)) - softmax(heights, axis=1), slopes)

        shares = np.where(logps > _FLOOR, logps, _FLOOR) + claims
        total = logsumexp(shares)
        self.recorded = np.column_stack([recorded, logps, shares - total]).ravel()
        weights = np.exp(shares - total)[:, None]
        weighted = np.where(weights > 0, weights * (gradients + claim_slopes), 0)
        return float(total), np.einsum("pij,pi->j", self._roots, weighted)
