"""The shares of couples who follow each stopping rule, as a model of birth sequences."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from fecund.estimation.fit import Fit
from fecund.estimation.laws.bins import Bins
from fecund.estimation.laws.definition import built_in
from fecund.estimation.laws.law import Prepared
from fecund.estimation.laws.parameters import Arrays, Named, Parameter, Values
from fecund.estimation.laws.protocols import (
    Guess,
    HasBins,
    HasMoments,
    HasStarts,
    ListsOutcomes,
    Replicator,
    Simulates,
)
from fecund.estimation.model import Model
from fecund.models.distributions.gamma_waiting_time import GammaWaitingTime
from fecund.models.family.ending import never_after
from fecund.models.family.histories import as_sequences, is_censored, simulate_mothers, sons_so_far
from fecund.models.family.inputs import require_usable
from fecund.models.family.look_alikes import look_alike_notes
from fecund.models.family.progression import progression_bins
from fecund.models.family.rules import (
    STANDARD_RULES,
    MixedRules,
    StoppingRule,
    most_children,
    share_name,
    wants_more,
)
from fecund.models.family.sampler import ModelOrFit
from fecund.numerics import ops
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_BIRTHS, MAX_DURATION_YEARS, whole_number
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.tables.about import About
from fecund.tables.sequences import Sequences
from fecund.tables.tally import Tally, stacked, unique_rows

_TIMING = ("rate", "shape", "rest")
# Intervals with a mean of 3.25 years and an SD of 1.8.
_USUAL_WAITING = GammaWaitingTime(rate=0.8, shape=2, rest=0.75)
# Open intervals are rounded to one more than this many values.
_STEPS = 16
_MAX_SIMULATED = 10_000_000
_MAX_RULES = 40


def _timing_of(waiting: ModelOrFit | dict[str, float]) -> dict[str, float]:
    """The parameters that describe the intervals that end."""
    if isinstance(waiting, dict):
        waiting = GammaWaitingTime(**waiting)
    require_usable("waiting", waiting, "a GammaWaitingTime or its fit", _TIMING)
    timing = {name: float(waiting.params[name]) for name in _TIMING}
    if timing["rest"] + timing["shape"] / timing["rate"] > 15:
        raise DataError(
            "The waiting time's mean is over 15 years, so it includes couples who never go on. "
            "Fit it with never=None, and check that it is in years."
        )
    return timing


def rounded(table: Sequences, waiting: GammaWaitingTime) -> Sequences:
    """The table with open intervals moved to a few values, so that a large survey has few cells.

    The classes are equally wide in the square root of the chance of still waiting, which is finest where
    the likelihood bends most. Each takes the mean chance over its span of time, so the rounding has no drift.
    """
    from scipy.special import gammainccinv

    def class_of(times: Floats) -> Ints:
        return np.rint(_STEPS * np.sqrt(waiting.sf(times))).astype(np.intp)

    grid = np.arange(0, MAX_DURATION_YEARS, 0.01)
    members = class_of(grid)
    sizes = np.maximum(np.bincount(members, minlength=_STEPS + 1), 1)
    chances = np.bincount(members, waiting.sf(grid), _STEPS + 1) / sizes
    times = waiting.rest + gammainccinv(waiting.shape, np.clip(chances, 1e-9, 1)) / waiting.rate
    waited = np.minimum(times[class_of(table.open_interval)], MAX_DURATION_YEARS)
    waited[np.isinf(table.open_interval)] = np.inf
    if np.allclose(waited, table.open_interval):
        return table
    return table.regrouped(np.column_stack([table.cells[:, 0], waited])).with_notes(
        Note(
            "open_intervals_rounded",
            f"Open intervals were rounded to {_STEPS + 1} values that span the waiting time.",
        )
    )


class MixtureLaw(HasStarts, Simulates, HasBins):
    refusals: ClassVar = {
        HasMoments: "A mixture of rules has no method of moments. Use "
        + option("method", "mle")
        + " or "
        + option("method", "bayes")
        + ".",
        ListsOutcomes: "Birth sequences are too many to list. Use the corrected chi-square, or "
        "model.simulate.",
    }

    @property
    def graph_key(self) -> tuple[object, ...]:
        return type(self.model), self.model.rules, self.model.min_children

    def simulate(self, size: int, like: Sequences | None, rng: np.random.Generator) -> Tally:
        """The sequences of ``size`` mothers: complete, or followed about as long as in ``like``."""
        return self._simulate(self.filled(), whole_number("size", size, 1, _MAX_SIMULATED), like, rng)

    def replicator(self, table: Sequences, typical: Values) -> Replicator:
        """Sequences are too many to list, so those that the table lacks share one last cell."""

        def draw(values: Values, rng: np.random.Generator) -> Floats:
            drawn = self.prepare(self._simulate(values, max(round(table.total), 1), table, rng))
            _, counts, (own, _) = stacked([table, drawn])
            return np.append(counts[1, own], drawn.total - counts[1, own].sum())

        return Replicator([*table.labels, "any other"], np.arange(len(table)), draw)

    def _simulate(self, values: Values, size: int, like: Sequences | None, rng: np.random.Generator) -> Tally:
        shares = {rule: values[share_name(rule)] for rule in self.model.rules}
        never = never_after(np.arange(1, MAX_BIRTHS + 1), values["never"], values["never_rise"])
        cells = np.empty((0, 2))
        for _ in range(1000):
            followed = np.full(size, np.inf) if like is None else self._follow_up(like, size, rng)
            drawn = simulate_mothers(shares, values["p_male"], never, self.model.waiting, followed, rng)
            cells = np.vstack([cells, drawn[drawn[:, 0] >= 2**self.model.min_children]])[:size]
            if len(cells) == size:
                # Surveys record open intervals in whole months.
                in_months = np.minimum(np.rint(cells[:, 1] * 12) / 12, 50)
                cells[:, 1] = np.where(np.isinf(cells[:, 1]), np.inf, in_months)
                return Sequences(
                    cells, np.ones(size), About(), [Note("simulated", "These data are simulated.")]
                )
        raise DataError(f"Hardly any couple has {self.model.min_children} children. Lower min_children.")

    def simulate_many(
        self, size: int, replicates: int, like: Sequences | None, rng: np.random.Generator
    ) -> tuple[Tally, Floats]:
        return stacked([self.simulate(size, like, rng) for _ in range(replicates)])[:2]

    def _follow_up(self, like: Sequences, size: int, rng: np.random.Generator) -> Floats:
        """Years since the first birth: a mother's open interval, and closed ones drawn for her."""
        like = self._without_small_families(like)
        cell = rng.choice(len(like), size, p=like.count / like.total)
        waiting = self.model.waiting
        closed = sons_so_far(like)[0][cell] - 1
        return (
            like.open_interval[cell]
            + closed * waiting.rest
            + rng.gamma(closed * waiting.shape) / waiting.rate
        )

    def prepare(self, table: Prepared) -> Sequences:
        return rounded(self._without_small_families(table), self.model.waiting)

    def _without_small_families(self, table: Sequences) -> Sequences:
        least = self.model.min_children
        kept = sons_so_far(table)[0] >= least
        if not table.count @ kept:
            raise DataError(f"No family has {least} or more children. Check the data and min_children.")
        if kept.all():
            return table
        who = "women without a birth" if least == 1 else f"families with fewer than {least} children"
        return table.regrouped(table.cells, kept).with_notes(
            Note("small_families_left_out", f"{table.count @ ~kept:,.0f} {who} play no part.")
        )

    def _wanting(self, sons: Ints, daughters: Ints) -> Bools:
        """Whether each rule (rows) wants more after each composition."""
        return np.array([wants_more(rule, sons, daughters) for rule in self.model.rules])

    def _share_of(self, values: Values, members: Floats | Bools) -> ops.Value:
        """The share of couples in each set of rules. A set is a column of 0 and 1."""
        return sum(values[share_name(rule)] * members[row] for row, rule in enumerate(self.model.rules))

    def arrays(self, table: Sequences, terms: int, by_cell: bool = False) -> Arrays:
        # A sequence matters only through its state: its sons, its daughters, and the sex of the last.
        children, so_far = sons_so_far(table)
        states, state = unique_rows(
            np.column_stack([so_far[:, -1], children - so_far[:, -1], table.cells[:, 0] % 2])
        )
        sons, daughters, last = states.T.astype(np.intp)
        before = self._wanting(sons - last, daughters - 1 + last)
        after = self._wanting(sons, daughters)
        # Each state needs two sets of rules: those that its last birth met, and those still unmet.
        sets, position = unique_rows(np.hstack([before & ~after, after]).T.astype(float))
        kinds, kind = unique_rows(np.column_stack([state, self.model.waiting.sf(table.open_interval)]))
        earlier = sons + daughters - 1.0
        # The sample is conditional on going on from this many births.
        entry = self.model.min_children - 1
        entry_sons = np.arange(entry + 1)
        ways = [math.comb(entry, count) for count in entry_sons]
        return {
            "sets": np.ascontiguousarray(sets.T),
            "met": position[: len(sons)],
            "unmet": position[len(sons) :],
            "sons": sons.astype(float),
            "daughters": daughters.astype(float),
            "earlier": earlier,
            "steps": earlier - entry,
            "rises": (earlier * (earlier - 1) - entry * (entry - 1)) / 2,
            "state": kinds[:, 0].astype(np.intp),
            "waiting": kinds[:, 1],
            "kind": kind,
            "entry_sons": entry_sons.astype(float),
            "entry_sets": self._wanting(entry_sons, entry - entry_sons) * np.array(ways, dtype=float),
        }

    def log_cells(self, values: Values, arrays: Arrays) -> ops.Value:
        """Leaves out the chance of the closed intervals and the interview's date, which has no parameter."""
        son, daughter = ops.log(values["p_male"]), ops.log(1 - values["p_male"])
        stay, rise = ops.log(1 - values["never"]), ops.log(1 - values["never_rise"])
        path = (
            son * arrays["sons"]
            + daughter * arrays["daughters"]
            + stay * arrays["steps"]
            + rise * arrays["rises"]
        )
        if (entry := self.model.min_children - 1) > 0:
            sexes = ops.exp(son * arrays["entry_sons"] + daughter * (entry - arrays["entry_sons"]))
            path = path - ops.log(ops.total(self._share_of(values, arrays["entry_sets"]) * sexes))[..., None]
        shares = self._share_of(values, arrays["sets"])
        unmet = ops.take(shares, arrays["unmet"])
        going_on = unmet * ops.exp(stay + rise * arrays["earlier"])
        stopped = ops.take(shares, arrays["met"]) + (unmet - going_on)
        last = ops.take(stopped, arrays["state"]) + ops.take(going_on, arrays["state"]) * arrays["waiting"]
        return ops.take(ops.take(path, arrays["state"]) + ops.log(last), arrays["kind"])

    def starts(self, table: Sequences, shares: Floats) -> list[Guess]:
        equal = {share_name(rule): 1 / len(self.model.rules) for rule in self.model.rules}
        return [{**equal, "p_male": 0.51, "never": 0.08, "never_rise": 0.02}]

    def chi_square_bins(self, table: Sequences, values: Values, min_expected: float) -> Bins:
        def going_on(values: Values, sons: Ints, daughters: Ints, last: Bools) -> Floats:
            before = self._share_of(values, self._wanting(sons - last, daughters - ~last))
            unmet = self._share_of(values, self._wanting(sons, daughters)) / np.maximum(before, 1e-300)
            return np.atleast_2d(
                unmet * (1 - never_after(sons + daughters, values["never"], values["never_rise"]))
            )

        waiting = self.model.waiting.sf(table.open_interval)
        return progression_bins(table, going_on, waiting, self.model.min_children, values, min_expected)

    def remarks(self, table: Sequences, estimates: Mapping[str, float], method: str) -> list[Note]:
        notes = look_alike_notes(
            [rule for rule in self.model.rules if self.params[share_name(rule)] is None], table
        )
        smallest = sons_so_far(table)[0][table.count > 0].min()
        if self.model.min_children > 1:
            notes.append(
                Note(
                    "conditional_on_size",
                    f"The fit is conditional on having {self.model.min_children} or more children. The "
                    "shares leave out couples whose rule stops them sooner, and do not describe the "
                    "population.",
                )
            )
        elif smallest > 1:
            notes.append(
                Note.warning(
                    "no_small_families",
                    f"No family has fewer than {smallest} children. If smaller ones could not enter the "
                    f"sample, these shares are wrong: give min_children={smallest}.",
                )
            )
        if not is_censored(table):
            return [
                *notes,
                Note(
                    "families_complete",
                    "The data have no open intervals, so every family is taken as complete.",
                ),
            ]
        origin = "was ASSUMED: give waiting=" if self.options["waiting"] is None else "is treated as known"
        return [
            *notes,
            Note(
                "families_censored",
                f"Unfinished families are censored by a waiting time with a mean of "
                f"{self.model.waiting.mean():.2f} years, which {origin}.",
            ),
        ]


@built_in
class StoppingRuleMixture(Model, law=MixtureLaw):
    """Birth sequences of couples who each follow one of ``rules``. The parameters are the rules' shares.

    ``rules`` defaults to no rule and the 12 standard ones. A share is named after its rule, as in
    ``sons2_daughters1_max4`` or ``no_rule``; hold it by that name, or by a mapping of rules to shares.
    Each birth is a son with chance ``p_male``. After birth m, a couple whose rule is unmet goes on with
    chance (1 − never)(1 − never_rise)^(m − 1), and otherwise stops for other reasons.

    A family with open interval t has either stopped or is still waiting, with the chance that
    ``waiting``, a ``GammaWaitingTime`` or its fit, gives to intervals longer than t among those that end.
    ``min_children`` says that smaller families could not enter the sample.

    >>> rules = [StoppingRule(sons=1, max_children=2), StoppingRule(max_children=2)]
    >>> model = StoppingRuleMixture(rules, never=0, never_rise=0)
    >>> model.fit({"B": 40, "BB": 30, "BG": 30, "GB": 50, "GG": 50}).params.round(3).tolist()
    [0.4, 0.6, 0.5, 0.0, 0.0]
    """

    p_male = Parameter(
        "probability", "Beta(20, 20)", at_lower="every birth is a daughter", at_upper="every birth is a son"
    )
    never = Parameter(
        "probability",
        "Beta(1, 5)",
        at_lower="only a rule stops a couple at one child",
        at_upper="all stop at one",
    )
    never_rise = Parameter("probability", "Beta(1, 10)", at_lower="other stopping does not rise with parity")

    def __init__(
        self,
        rules: Iterable[StoppingRule] | Mapping[StoppingRule, float | None] | MixedRules | None = None,
        waiting: ModelOrFit | None = None,
        *,
        p_male: float | None = None,
        never: float | None = None,
        never_rise: float | None = None,
        min_children: int = 1,
        **shares: float | None,
    ) -> None:
        least = whole_number("min_children", min_children, 1, MAX_BIRTHS)
        given = _rules_and_shares(rules, least)
        values = {share_name(rule): share for rule, share in given.items()}
        for name in shares:
            require_choice(
                "parameter of StoppingRuleMixture", name, [*values, *(p.name for p in self._parameters)]
            )
        declared = [Named("share", name=name) for name in values]
        values = _completed({p.name: p.checked((values | shares)[p.name]) for p in declared})
        options = {
            "rules": [[rule.sons, rule.daughters, rule.max_children] for rule in given],
            "waiting": None if waiting is None else _timing_of(waiting),
            "min_children": least,
        }
        others = {"p_male": p_male, "never": never, "never_rise": never_rise}
        self._define(values | others, options, (*declared, *self._parameters))

    @classmethod
    def _rebuild(cls, values: Mapping[str, float | None], options: Mapping[str, Any]) -> Self:
        rules = [StoppingRule(*rule) if isinstance(rule, list) else rule for rule in options["rules"]]
        names = {share_name(rule) for rule in rules if isinstance(rule, StoppingRule)}
        names |= {parameter.name for parameter in cls._parameters}
        kept: dict[str, Any] = {name: value for name, value in values.items() if name in names}
        return cls(rules, options["waiting"], min_children=options["min_children"], **kept)

    @property
    def rules(self) -> tuple[StoppingRule, ...]:
        return tuple(StoppingRule(*rule) for rule in self._inner.options["rules"])

    @property
    def shares(self) -> dict[StoppingRule, float | None]:
        """Each rule's share, or None where it is to be estimated."""
        return dict(zip(self.rules, self.params.values(), strict=False))

    @property
    def waiting(self) -> GammaWaitingTime:
        """The intervals that end in a birth: as given, or else usual ones."""
        timing = self._inner.options["waiting"]
        return _USUAL_WAITING if timing is None else GammaWaitingTime(**timing)

    def fit(self, data: Any, method: str = "mle", **options: Any) -> Fit:
        """Estimate the free parameters by "mle" or "bayes", from sequences or a survey.

        A survey also supplies ``waiting``, if none was given. The options are those of ``Model.fit``.
        """
        model = self
        if hasattr(data, "counts") and self._inner.options["waiting"] is None:
            model = self.replace(waiting=GammaWaitingTime(never=None).fit(data.counts("intervals")))
        return Model.fit(model, data, method, **options)

    def _tally(self, data: object) -> Tally:
        return as_sequences(data)

    def __repr__(self) -> str:
        given = self.params | {"waiting": self._inner.options["waiting"], "min_children": self.min_children}
        shown = (f"{name}={v:.6g}" if isinstance(v, float) else f"{name}={v!r}" for name, v in given.items())
        return f"StoppingRuleMixture({', '.join(shown)})"


def _rules_and_shares(rules: object, min_children: int) -> dict[StoppingRule, float | None]:
    if rules is None:
        return {rule: None for rule in STANDARD_RULES if most_children(rule) >= min_children}
    rules = rules.shares if isinstance(rules, MixedRules) else rules
    listed = list(rules) if isinstance(rules, Iterable) else []
    if not 0 < len(listed) <= _MAX_RULES or not all(isinstance(rule, StoppingRule) for rule in listed):
        raise DataError(f"rules must list 1 to {_MAX_RULES} StoppingRule objects, or map them to shares.")
    for rule in listed:
        if listed.count(rule) > 1:
            raise DataError(f"The rule '{rule}' is given twice. Give it once.")
        if most_children(rule) < min_children:
            raise DataError(f"Couples on '{rule}' never have {min_children} children. Leave that rule out.")
    return dict(rules) if isinstance(rules, Mapping) else dict.fromkeys(listed)


def _completed(shares: dict[str, float | None]) -> dict[str, float | None]:
    """The shares, with those filled in that the held ones decide."""
    free = [name for name, share in shares.items() if share is None]
    left = 1 - sum(share or 0 for share in shares.values())
    if left < -1e-6 or (left > 1e-6 and not free):
        raise DataError(
            f"The held shares add up to {1 - left:.7g}. Make it 1, or less and leave a share None."
        )
    if len(free) == 1 or left < 1e-9:
        return shares | dict.fromkeys(free, max(left, 0))
    return shares
