"""The shares of couples who follow each stopping rule, as a model of birth sequences."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from fecund.data.arrays import Bools, Floats, Ints
from fecund.data.errors import DataError, require_choice
from fecund.data.limits import MAX_BIRTHS, whole_number
from fecund.data.sequences import BirthSequences
from fecund.data.table import Table, unique_rows
from fecund.distributions.gamma_waiting_time import GammaWaitingTime
from fecund.estimation import ops
from fecund.estimation.classes import Classes
from fecund.estimation.fit import Fit
from fecund.estimation.fitting import stack_tables
from fecund.estimation.model import Constants, Model, Values
from fecund.estimation.moments import Equation
from fecund.estimation.parameters import Parameter
from fecund.estimation.seeds import Seed, generator
from fecund.family.couples import simulate_mothers
from fecund.family.ending import never_after
from fecund.family.histories import as_sequences, is_censored, sons_so_far
from fecund.family.look_alikes import look_alike_notes
from fecund.family.open_intervals import USUAL_WAITING, rounded, timing_of
from fecund.family.progression_classes import progression_classes
from fecund.family.rules import STANDARD_RULES, MixedRules, StoppingRule

_OTHERS = (
    Parameter("p_male", "probability", "Beta(20, 20)", "every birth is a daughter", "every birth is a son"),
    Parameter(
        "never", "probability", "Beta(1, 5)", "only a rule stops a couple at one child", "all stop at one"
    ),
    Parameter("never_rise", "probability", "Beta(1, 10)", "other stopping does not rise with parity"),
)
_MAX_RULES = 40
_MAX_SIMULATED = 10_000_000


class StoppingRuleMixture(Model):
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

    def __init__(
        self,
        rules: Iterable[StoppingRule] | Mapping[StoppingRule, float | None] | MixedRules | None = None,
        waiting: Any = None,
        *,
        p_male: float | None = None,
        never: float | None = None,
        never_rise: float | None = None,
        min_children: int = 1,
        **shares: float | None,
    ) -> None:
        least = whole_number("min_children", min_children, 1, MAX_BIRTHS)
        given = _rules_and_shares(rules, least)
        values = {rule._name: share for rule, share in given.items()}
        for name in shares:
            require_choice("parameter of StoppingRuleMixture", name, [*values, *(p.name for p in _OTHERS)])
        declared = [Parameter(name, "share") for name in values]
        values = _completed({p.name: p.checked((values | shares)[p.name]) for p in declared})
        vars(self)["_parameters"] = (*declared, *_OTHERS)
        options = {
            "rules": [[rule.sons, rule.daughters, rule.max_children] for rule in given],
            "waiting": None if waiting is None else timing_of(waiting),
            "min_children": least,
        }
        super().__init__(values | {"p_male": p_male, "never": never, "never_rise": never_rise}, options)

    @classmethod
    def _rebuild(cls, values: Mapping[str, float | None], options: Mapping[str, Any]) -> Self:
        rules = [StoppingRule(*rule) if isinstance(rule, list) else rule for rule in options["rules"]]
        names = {getattr(rule, "_name", "") for rule in rules} | {parameter.name for parameter in _OTHERS}
        kept: dict[str, Any] = {name: value for name, value in values.items() if name in names}
        return cls(rules, options["waiting"], min_children=options["min_children"], **kept)

    @property
    def rules(self) -> tuple[StoppingRule, ...]:
        return tuple(StoppingRule(*rule) for rule in self._options["rules"])

    @property
    def shares(self) -> dict[StoppingRule, float | None]:
        """Each rule's share, or None where it is to be estimated."""
        return dict(zip(self.rules, self._values, strict=False))

    @property
    def waiting(self) -> GammaWaitingTime:
        """The intervals that end in a birth: as given, or else usual ones."""
        timing = self._options["waiting"]
        return USUAL_WAITING if timing is None else GammaWaitingTime(**timing)

    def fit(self, data: Any, method: str = "mle", **options: Any) -> Fit:
        """Estimate the free parameters by "mle" or "bayes", from sequences or a survey.

        A survey also supplies ``waiting``, if none was given. The options are those of ``Model.fit``.
        """
        model = self
        if hasattr(data, "counts") and self._options["waiting"] is None:
            model = self.replace(waiting=GammaWaitingTime(never=None).fit(data.counts("intervals")))
        return Model.fit(model, as_sequences(data), method, **options)

    def simulate(self, size: int, *, seed: Seed = None, like: Table | None = None) -> Table:
        """The sequences of ``size`` simulated mothers: complete, or followed about as long as in ``like``."""
        p, rng = self._filled(), generator(seed)
        size = whole_number("size", size, 1, _MAX_SIMULATED)
        shares = {rule: p[rule._name] for rule in self.rules}
        never = never_after(np.arange(1, MAX_BIRTHS + 1), p["never"], p["never_rise"])
        cells = np.empty((0, 2))
        for _ in range(1000):
            followed = (
                np.full(size, np.inf) if like is None else self._follow_up(as_sequences(like), size, rng)
            )
            drawn = simulate_mothers(shares, p["p_male"], never, self.waiting, followed, rng)
            cells = np.vstack([cells, drawn[drawn[:, 0] >= 2**self.min_children]])[:size]
            if len(cells) == size:
                cells[:, 1] = np.where(
                    np.isinf(cells[:, 1]), np.inf, np.minimum(np.rint(cells[:, 1] * 12) / 12, 50)
                )
                return BirthSequences._from_cells(cells, np.ones(size), {}, ["These data are simulated."])
        raise DataError(f"Hardly any couple has {self.min_children} children. Lower min_children.")

    def _simulate_many(
        self, size: int, replicates: int, like: Table | None, rng: np.random.Generator
    ) -> tuple[Table, Floats]:
        return stack_tables([self.simulate(size, seed=rng, like=like) for _ in range(replicates)])[:2]

    def _follow_up(self, like: BirthSequences, size: int, rng: np.random.Generator) -> Floats:
        """Years since the first birth: a mother's open interval, and closed ones drawn for her."""
        like = self._without_small_families(like)
        cell, waiting = rng.choice(len(like), size, p=like.count / like.total), self.waiting
        closed = sons_so_far(like)[0][cell] - 1
        return (
            like.open_interval[cell]
            + closed * waiting.rest
            + rng.gamma(closed * waiting.shape) / waiting.rate
        )

    def _prepare(self, data: Table) -> Table:
        return rounded(self._without_small_families(as_sequences(data)), self.waiting)

    def _without_small_families(self, table: BirthSequences) -> BirthSequences:
        kept, least = sons_so_far(table)[0] >= self.min_children, self.min_children
        if not table.count @ kept:
            raise DataError(f"No family has {least} or more children. Check the data and min_children.")
        if kept.all():
            return table
        who = "women without a birth" if least == 1 else f"families with fewer than {least} children"
        return table._regrouped(table._cells, kept)._with_notes(
            f"{table.count @ ~kept:,.0f} {who} play no part."
        )

    def _wanting(self, sons: Ints, daughters: Ints) -> Bools:
        """Whether each rule (rows) wants more after each composition."""
        return np.array([rule._wants_more(sons, daughters) for rule in self.rules])

    def _share_of(self, p: Values, members: Any) -> ops.Value:
        """The share of couples in each set of rules. A set is a column of 0 and 1."""
        return sum(p[rule._name] * members[row] for row, rule in enumerate(self.rules))

    def _constants(self, table: Any, effort: int) -> Constants:
        # A sequence matters only through its state: its sons, its daughters, and the sex of the last.
        children, so_far = sons_so_far(table)
        states, state = unique_rows(
            np.column_stack([so_far[:, -1], children - so_far[:, -1], table._cells[:, 0] % 2])
        )
        sons, daughters, last = states.T.astype(np.intp)
        before, after = self._wanting(sons - last, daughters - 1 + last), self._wanting(sons, daughters)
        sets, position = unique_rows(np.hstack([before & ~after, after]).T.astype(float))
        kinds, kind = unique_rows(np.column_stack([state, self.waiting.sf(table.open_interval)]))
        earlier, entry = sons + daughters - 1.0, self.min_children - 1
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

    def _log_cells(self, p: Values, k: Constants) -> ops.Value:
        """Leaves out the chance of the closed intervals and the interview's date, which has no parameter."""
        son, daughter = ops.log(p["p_male"]), ops.log(1 - p["p_male"])
        stay, rise = ops.log(1 - p["never"]), ops.log(1 - p["never_rise"])
        path = son * k["sons"] + daughter * k["daughters"] + stay * k["steps"] + rise * k["rises"]
        if entry := self.min_children - 1:
            sexes = ops.exp(son * k["entry_sons"] + daughter * (entry - k["entry_sons"]))
            path = path - ops.log(ops.total(self._share_of(p, k["entry_sets"]) * sexes))[..., None]
        shares = self._share_of(p, k["sets"])
        unmet = ops.take(shares, k["unmet"])
        going_on = unmet * ops.exp(stay + rise * k["earlier"])
        stopped = ops.take(shares, k["met"]) + (unmet - going_on)
        last = ops.take(stopped, k["state"]) + ops.take(going_on, k["state"]) * k["waiting"]
        return ops.take(ops.take(path, k["state"]) + ops.log(last), k["kind"])

    def _starts(self, table: Any, shares: Floats) -> list[dict[str, Any]]:
        equal = {rule._name: 1 / len(self.rules) for rule in self.rules}
        return [equal | {"p_male": 0.51, "never": 0.08, "never_rise": 0.02}]

    def _moment_equations(self, table: Any) -> list[Equation]:
        raise DataError("A mixture of rules has no method of moments. Use method='mle' or method='bayes'.")

    def _outcomes(self, table: Any | None) -> tuple[Table, Floats]:
        raise DataError(
            "Birth sequences are too many to list. Use the corrected chi-square, or model.simulate."
        )

    def _classes(self, table: Any, values: Values, min_expected: float) -> Classes:
        def going_on(p: Values, sons: Ints, daughters: Ints, last: Bools) -> Floats:
            before = self._share_of(p, self._wanting(sons - last, daughters - ~last))
            unmet = self._share_of(p, self._wanting(sons, daughters)) / np.maximum(before, 1e-300)
            return np.atleast_2d(unmet * (1 - never_after(sons + daughters, p["never"], p["never_rise"])))

        waiting = self.waiting.sf(table.open_interval)
        return progression_classes(table, going_on, waiting, self.min_children, values, min_expected)

    def _remarks(self, table: Any, estimates: Mapping[str, float], method: str) -> list[str]:
        notes = look_alike_notes([rule for rule, share in self.shares.items() if share is None], table)
        smallest = sons_so_far(table)[0][table.count > 0].min()
        if self.min_children > 1:
            notes.append(
                f"The fit is conditional on having {self.min_children} or more children. The shares leave "
                "out couples whose rule stops them sooner, and do not describe the population."
            )
        elif smallest > 1:
            notes.append(
                f"No family has fewer than {smallest} children. If smaller ones could not enter the sample, "
                f"these shares are wrong: give min_children={smallest}."
            )
        if not is_censored(table):
            return [*notes, "The data have no open intervals, so every family is taken as complete."]
        origin = "was ASSUMED: give waiting=" if self._options["waiting"] is None else "is treated as known"
        return [
            *notes,
            f"Unfinished families are censored by a waiting time with a mean of {self.waiting.mean():.2f} "
            f"years, which {origin}.",
        ]

    def __repr__(self) -> str:
        given = self.params | {"waiting": self._options["waiting"], "min_children": self.min_children}
        shown = (f"{name}={v:.6g}" if isinstance(v, float) else f"{name}={v!r}" for name, v in given.items())
        return f"StoppingRuleMixture({', '.join(shown)})"


def _rules_and_shares(rules: Any, min_children: int) -> dict[StoppingRule, Any]:
    if rules is None:
        return {rule: None for rule in STANDARD_RULES if rule._ceiling >= min_children}
    rules = rules.shares if isinstance(rules, MixedRules) else rules
    listed = list(rules) if isinstance(rules, Iterable) else []
    if not 0 < len(listed) <= _MAX_RULES or not all(isinstance(rule, StoppingRule) for rule in listed):
        raise DataError(f"rules must list 1 to {_MAX_RULES} StoppingRule objects, or map them to shares.")
    for rule in listed:
        if listed.count(rule) > 1:
            raise DataError(f"The rule '{rule}' is given twice. Give it once.")
        if rule._ceiling < min_children:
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
    return shares | dict.fromkeys(free if len(free) == 1 or left < 1e-9 else [], max(left, 0))
