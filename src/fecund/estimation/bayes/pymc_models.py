"""What users get for their own PyMC models: a law as a random variable, and the whole model of a table."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fecund.estimation.bayes.graph import LinearModel, add_priors, as_constants, log_cells, table_inputs
from fecund.estimation.bayes.priors import is_hierarchical, resolve_priors
from fecund.estimation.bayes.versions import PyMCModel, Tensor, pm, pt, quiet_draws
from fecund.estimation.formulas.law import Regression
from fecund.estimation.laws.durations import DurationLaw
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.ordered import OrderedLaw
from fecund.estimation.laws.parameters import Named, Values
from fecund.estimation.laws.protocols import Simulates
from fecund.estimation.point import fit_table
from fecund.numerics import ops
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.tables.tally import Tally


def random_variable(
    law: OrderedLaw, name: str | None, given: Mapping[str, Tensor], options: dict[str, object]
) -> Tensor:
    """``given`` replaces the law's own values. ``options`` are PyMC's."""
    values: dict[str, Tensor] = law.params | dict(given)
    if missing := [parameter for parameter, value in values.items() if value is None]:
        raise DataError(
            f"{law.name}.rv has no value for {', '.join(missing)}. Give each a number or a tensor."
        )
    law.check()
    for parameter in law.parameters:
        if not ops.is_symbolic(value := values[parameter.name]):
            for extreme in (np.min(value), np.max(value)):
                parameter.checked(float(extreme))
    # Terms with a parameter at 0 are left out of the graph.
    zeros = {key: 0.0 for key, v in values.items() if not ops.is_symbolic(v) and np.ndim(v) == 0 and v == 0}
    variable = _Variable(law, [p for p in law.parameters if p.name not in zeros], zeros)
    tensors = [_as_floats(values[parameter.name]) for parameter in variable.parameters]
    options |= {
        "logp": variable.logp,
        "logcdf": variable.logcdf,
        "random": variable.random,
        "support_point": variable.support_point,
        "dtype": "float64" if law.continuous else "int64",
        "class_name": law.name,
    }
    quiet_draws(law.name)
    if name is None:
        return pm.CustomDist.dist(*tensors, **options)
    _check_observed(law, options.get("observed"))
    if law.continuous:
        options.setdefault("default_transform", pm.distributions.transforms.log)
    return pm.CustomDist(name, *tensors, **options)


def build_model(law: Law, table: Tally, priors: Mapping[str, object] | None) -> PyMCModel:
    """The whole model of a table. Its series are long enough for any plausible value."""
    if isinstance(law, Regression):
        linear = LinearModel(law, table, priors)
        _refuse_hierarchical(linear.priors)
        return linear.graph(as_constants, for_user=True)
    texts = resolve_priors(law, priors)
    _refuse_hierarchical(texts)
    space, peak = law.space, fit_table(law, table)
    typical = np.clip(peak.estimate, -200, 200)
    inputs = table_inputs(law, table, np.array(table.count), typical, np.minimum(4 * typical + 20, 200))
    inputs.pop("common_tails", None)  # A user's chain may start anywhere.
    at_peak = {name: float(np.ravel(value)[0]) for name, value in space.values_at(typical).items()}
    replicator = Simulates.of(law).replicator(table, at_peak)
    observed = np.bincount(replicator.position, table.count, len(replicator.labels))
    data = as_constants(inputs)

    def logp(count: Tensor, _: Tensor, *free: Tensor) -> Tensor:
        cells = log_cells(law, data, dict(zip(space.names, free, strict=True)))
        return (cells * count[replicator.position]).sum()

    def random(_: Floats, *free: Floats, rng: np.random.Generator, size: Sequence[int] | None) -> Floats:
        shape = np.broadcast_shapes(*map(np.shape, free)) if size is None else tuple(size)
        natural = np.empty((*shape, space.size))
        for column, value in enumerate(free):
            natural[..., column] = value
        drawn = np.empty((*shape, len(observed)))
        for row in np.ndindex(shape):
            values = {
                name: float(np.ravel(value)[0]) for name, value in space.values_at(natural[row]).items()
            }
            drawn[row] = replicator.draw(values, rng)
        return drawn

    quiet_draws("Table")
    with pm.Model(coords={"cell": replicator.labels}) as built:
        free = add_priors(law, data, texts)
        pm.Deterministic("likelihood", logp(observed, None, *free.values()))
        # The first argument gives PyMC the number of cells.
        signature = ",".join(["(n)", *["()"] * space.size]) + "->(n)"
        shared = {"logp": logp, "random": random, "signature": signature, "class_name": "Table"}
        pm.CustomDist("count", observed, *free.values(), **shared, observed=observed, dims="cell")
    return built


def _as_floats(value: Tensor) -> Tensor:
    tensor = pt.as_tensor(value if ops.is_symbolic(value) else np.asarray(value, dtype=float))
    return tensor if tensor.dtype == "float64" else tensor.astype("float64")


def _check_observed(law: OrderedLaw, observed: object) -> None:
    if observed is None or ops.is_symbolic(observed) or law.continuous:
        return
    # PyMC would cut off the fractions without a word.
    if len(fractions := np.flatnonzero(np.asarray(observed, dtype=float) % 1 > 0)):
        raise DataError(
            f"{law.name} is of whole numbers, and value {fractions[0] + 1} of observed is not one."
        )


class _Variable:
    """The functions that PyMC asks of a distribution. Each takes the parameters in order."""

    def __init__(self, law: OrderedLaw, parameters: list[Named], zeros: dict[str, float]) -> None:
        self.parameters, self._law, self._zeros = parameters, law, zeros

    def _values(self, given: tuple[Tensor, ...]) -> dict[str, Tensor]:
        return self._zeros | {p.name: value for p, value in zip(self.parameters, given, strict=True)}

    def logp(self, value: Tensor, *given: Tensor) -> Tensor:
        return self._evaluated(self._law.log_point, value, given, is_cdf=False)

    def logcdf(self, value: Tensor, *given: Tensor, **_: object) -> Tensor:
        whole = value if self._law.continuous else pt.floor(value)
        return self._evaluated(self._law.log_cdf, whole, given, is_cdf=True)

    def _evaluated(
        self,
        function: Callable[[Values, Tensor], Tensor],
        value: Tensor,
        given: tuple[Tensor, ...],
        is_cdf: bool,
    ) -> Tensor:
        from pymc.distributions.dist_math import check_parameters

        law, values = self._law, self._values(given)
        value = pt.as_tensor(value).astype("float64")
        infinite = pt.isinf(value)
        found = function(values, pt.where(infinite | (value < 0), 1.0, value))
        never = ops.log(law.never(values)) if isinstance(law, DurationLaw) else ops.LOG_ZERO
        found = pt.where(infinite, 0.0 if is_cdf else never, found)
        found = pt.where((value < 0) | (found < ops.IMPOSSIBLE), -np.inf, found)
        inside = [
            (tensor >= p.lower if p.allows_zero else tensor > 0) & (tensor <= p.upper)
            for p, tensor in zip(self.parameters, given, strict=True)
        ]
        return check_parameters(found, *inside, msg=f"each parameter of {law.name} is within its range")

    def random(self, *given: Floats, rng: np.random.Generator, size: Sequence[int] | None) -> np.ndarray:
        size = np.broadcast_shapes(*map(np.shape, given)) if size is None else tuple(size)
        plain = tuple(float(np.ravel(v)[0]) if np.size(v) == 1 else np.asarray(v, dtype=float) for v in given)
        drawn = np.broadcast_to(self._law.draw(self._values(plain), size, rng), size)
        # A couple with next to no chance of a son has a count too large for an integer.
        return drawn.astype(float) if self._law.continuous else np.minimum(drawn, 2**62).astype(np.int64)

    def support_point(self, variable: Tensor, size: Tensor, *given: Tensor) -> Tensor:
        """The likeliest of some small values."""
        grid = np.geomspace(0.05, 100, 25) if self._law.continuous else np.arange(41.0)
        values = {name: ops.expand(value) for name, value in self._values(given).items()}
        chance = self._law.log_point(values, pt.as_tensor(grid))
        if self._law.continuous:
            # In log time, so that a pole at 0 is not chosen.
            chance = chance + np.log(grid)
        best = pt.as_tensor(grid)[chance.argmax(axis=-1)].astype(variable.dtype)
        return best if getattr(size, "data", 0) is None else pt.full(size, best)


def _refuse_hierarchical(priors: Mapping[str, str]) -> None:
    """A fit keeps no draws of hyperparameters, and without them PyMC would predict from the prior."""
    for name, text in priors.items():
        if is_hierarchical(text):
            raise DataError(
                f"to_pymc takes priors whose arguments are numbers, and that of {name} is {text}. To predict "
                "from a fit, give any such prior, as it plays no part. To sample this one, use "
                "fit(method='bayes'), or build your own PyMC model with the model's rv."
            )
