"""What ends childbearing: a stopping rule, and a chance of never having another birth."""

from dataclasses import dataclass, replace

import numpy as np

from fecund.estimation.fit import Fit
from fecund.estimation.model import Model
from fecund.models.family.inputs import (
    Never,
    chance_of_son,
    model_of,
    never_by_parity,
    require_usable,
    was_fitted,
)
from fecund.models.family.rules import Rule, StoppingRule, ever_stops, share_name, unsatisfied_by_draw
from fecund.models.family.sampler import ModelOrFit, Sampler
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.notes import Note

_TIMING_ONLY = "Give never=0 to take only the timing from the fit, or never= the chance of sterility alone."


def never_after(parity: Ints, never: float | Floats, never_rise: float | Floats) -> Floats:
    """A rule mixture's chance of stopping for other reasons at a parity of 1 or more."""
    return 1 - (1 - never) * (1 - never_rise) ** (parity - 1)


def rule_shares(rule: Rule | ModelOrFit, sampler: Sampler) -> dict[StoppingRule, Floats]:
    """The share of couples on each rule, by draw."""
    if isinstance(rule, Rule):
        return {member: np.array([share]) for member, share in rule.shares.items()}
    params = sampler.params(rule)
    return {member: params[share_name(member)] for member in model_of(rule).rules}


def check_rule(rule: Rule | ModelOrFit) -> None:
    if isinstance(rule, Rule):
        return
    kind = "a StoppingRule, MixedRules, or a StoppingRuleMixture or its fit"
    members = getattr(model_of(rule), "rules", ()) if isinstance(rule, Model | Fit) else ()
    require_usable("rule", rule, kind, ("never", "never_rise", *map(share_name, members)))
    if model_of(rule).min_children > 1:
        raise DataError(
            f"These rules describe only families with {model_of(rule).min_children} or more children, so "
            "they say nothing of the fertility of all couples. Fit a sample that includes small families."
        )


@dataclass(frozen=True, eq=False)
class Ending:
    """``never`` comes from the first of: ``given``, a rule ``mixture``, and the ``waiting`` time."""

    rule: Rule | ModelOrFit
    waiting: ModelOrFit
    given: Floats | None
    mixture: ModelOrFit | None = None

    @classmethod
    def read(cls, rule: Rule | ModelOrFit, waiting: ModelOrFit, never: Never | None) -> "Ending":
        given = None if never is None else never_by_parity(never)
        return cls(StoppingRule(), waiting, given).with_rule(rule)

    def with_rule(self, rule: Rule | ModelOrFit) -> "Ending":
        check_rule(rule)
        ending = replace(self, rule=rule, mixture=self.mixture if isinstance(rule, Rule) else rule)
        if ending._has_fitted_never(self.waiting) and ending.stops:
            raise DataError(
                f"The waiting time's never = {self.waiting.params['never']:.3g} was fitted, so it already "
                f"includes couples who stop by choice. A stopping rule would count them twice. {_TIMING_ONLY}"
            )
        return ending

    @property
    def never_source(self) -> ModelOrFit | None:
        """The model or fit that supplies ``never``, if one does."""
        if self.given is not None:
            return None
        return self.waiting if self.mixture is None else self.mixture

    @property
    def stops(self) -> bool:
        return any(
            ever_stops(rule) and share[0] > 0 for rule, share in rule_shares(self.rule, Sampler()).items()
        )

    def _has_fitted_never(self, source: ModelOrFit | None) -> bool:
        fitted = source is self.never_source and was_fitted(source, "never", "never_rise")
        return fitted and bool(self.never(3, Sampler()).any())

    def check_sterility_by_age(self) -> list[Note]:
        """Refuse, or else describe, the overlap between ``never`` and sterility by age."""
        if self._has_fitted_never(self.waiting):
            raise DataError(
                f"The waiting time's never = {self.waiting.params['never']:.3g} was fitted, so it already "
                "includes women who become sterile with age. Sterility by age would count them twice. "
                f"Leave sterility out, or set it to 0. Or: {_TIMING_ONLY}"
            )
        if self._has_fitted_never(self.mixture):
            return [
                Note.warning(
                    "sterility_counted_twice",
                    "The fitted rules' chance of stopping for other reasons already includes sterility, so "
                    "with sterility by age the end of childbearing is partly counted twice and fertility "
                    "at older ages is too low. Leave sterility out, or give never=0.",
                )
            ]
        return []

    @property
    def notes(self) -> list[Note]:
        notes = []
        source = self.never_source
        own = self.waiting.params["never"]
        if source is not self.waiting and own:
            other = "the never given" if source is None else "the rules' chance of stopping for other reasons"
            notes.append(
                Note("never_replaced", f"The waiting time's never = {own:.3g} is replaced by {other}.")
            )
        if self.mixture is not None and source is None:
            notes.append(
                Note(
                    "never_replaced",
                    "The rules' chance of stopping for other reasons is replaced by the never given.",
                )
            )
        elif self.mixture is not None and self.mixture is not self.rule:
            notes.append(
                Note(
                    "never_kept",
                    "Couples still stop for other reasons as they do under the earlier mixture of rules.",
                )
            )
        elif self.mixture is None and self.never(100, Sampler()).any() and not self._has_fitted_never(source):
            notes.append(
                Note(
                    "never_assumed",
                    "The assumed never acts on top of any stopping rule or sterility by age. It must not "
                    "include either, or the end of childbearing is counted twice.",
                )
            )
        return notes

    def never(self, parities: int, sampler: Sampler) -> Floats:
        """The chance of no further birth, whatever the rule: a row per draw, a column per parity from 0."""
        parity = np.arange(parities)
        if self.given is not None:
            return self.given[None, np.minimum(parity, len(self.given) - 1)]
        params = sampler.params(self.waiting if self.mixture is None else self.mixture)
        rise = params.get("never_rise", np.zeros(1))
        of_mothers = never_after(np.maximum(parity, 1), params["never"][:, None], rise[:, None])
        return np.where(parity > 0, of_mothers, 0)

    def able(self, births: int, sampler: Sampler) -> Floats:
        """The chance that nothing but the rule prevents birth 1, 2, …, by draw."""
        return np.cumprod(1 - self.never(births, sampler), axis=1, dtype=float)

    def going_on(self, births: int, p_male: float | ModelOrFit, sampler: Sampler) -> Floats:
        """The chance of birth 1, 2, …, given time enough, by draw."""
        sexes = chance_of_son(p_male, sampler)
        shares = rule_shares(self.rule, sampler)
        unsatisfied = sum(
            share[:, None] * unsatisfied_by_draw(rule, births, *sexes) for rule, share in shares.items()
        )
        return unsatisfied * self.able(births, sampler)
