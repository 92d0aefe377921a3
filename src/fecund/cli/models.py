"""The options that say which model to fit, and how to sample from its posterior."""

import inspect
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import fecund
from fecund.cli.inputs import Data, Names
from fecund.cli.options import given, option, split_list, split_mapping
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note

if TYPE_CHECKING:
    from fecund.estimation.model import Model
    from fecund.tables.table import Table

_MODEL, _BAYES = "Model", "Bayes"


@dataclass(frozen=True)
class ModelOptions:
    model: Annotated[Names, option(_MODEL, "See fecund list. By default, chosen from the data.", "NAME")] = (
        None
    )
    fix: Annotated[Names, option(_MODEL, "Hold a parameter, as lam=3.52.", "NAME=VALUE")] = None
    free: Annotated[Names, option(_MODEL, "Estimate one that is held by default.", "NAME")] = None
    formula: Annotated[Names, option(_MODEL, "As 'mean=~ age + education'.", "NAME=FORMULA")] = None
    waiting: Annotated[
        str | None, option(_MODEL, "For a rule mixture: a saved fit of intervals.", "FILE")
    ] = None
    seed: Annotated[int, option(_MODEL, "For sampling and the bootstrap. Default 0.", "N")] = 0

    def formulas(self) -> dict[str, str]:
        """Commas do not separate these, since a formula may hold them."""
        formulas: dict[str, str] = {}
        for text in self.formula or []:
            if not (match := re.fullmatch(r"\s*(\w+)\s*(?:=\s*~|[=~])\s*(\S.*)", text, re.DOTALL)):
                raise DataError(f"--formula takes a parameter and its terms, as 'mean=~ age', not {text!r}.")
            if match[1] in formulas:
                raise DataError(f"--formula gives {match[1]} twice. Join its terms with +.")
            formulas[match[1]] = f"~ {match[2]}"
        return formulas

    def covariates(self) -> list[str]:
        if not self.formula:
            return []
        from fecund.analysis.effects import covariates_in

        return covariates_in(self.formulas().values())

    def build(self, data: Data) -> tuple[list["Model"], list[Note]]:
        """The models named, or the one that suits the table with a note that says so."""
        from fecund.models.catalog import model_class
        from fecund.tables.table import about_of

        table = data.first
        if self.seed < 0:
            raise DataError(f"--seed takes a whole number of 0 or more, not {self.seed}.")
        names = split_list(self.model)
        defaults: dict[str, float] = {}
        notes = []
        if not names:
            name, defaults, subject = _default_model(table)
            names = [name]
            text = f"{name} is the default for {subject}. Choose another with --model."
            notes.append(Note("default_model", text))
        classes = list(dict.fromkeys(map(model_class, names)))
        arguments: dict[str, Any] = {
            k: _number(k, v) for k, v in split_mapping("fix", self.fix, "lam=3.52").items()
        }
        if "waiting" in arguments:
            raise DataError("waiting is a fit, not a number. Give a saved one with --waiting.")
        for parameter in split_list(self.free):
            if arguments.setdefault(parameter, None) is not None:
                raise DataError(f"{parameter} is in both --fix and --free. Keep one.")
        for parameter, text in self.formulas().items():
            if arguments.get(parameter) is not None:
                raise DataError(f"{parameter} is in both --fix and --formula. Keep one.")
            known = dict.fromkeys(name for kind in classes for name in kind().params)
            require_choice("parameter for --formula:", parameter, known)
            arguments[parameter] = text
        if self.waiting:
            arguments["waiting"] = fecund.load(self.waiting)
        takes = {kind: _arguments(kind) for kind in classes}
        for parameter in arguments:
            known = dict.fromkeys(name for own in takes.values() for name in own)
            require_choice(
                f"parameter of {' or '.join(kind.__name__ for kind in classes)}:", parameter, known
            )
        implied: dict[str, Any] = {**defaults, "sons": about_of(table).sons or 1}
        needs_waiting = not self.waiting and any("waiting" in own for own in takes.values())
        if needs_waiting and data.survey is not None:
            implied["waiting"] = fecund.GammaWaitingTime(never=None).fit(data.survey.counts("intervals"))
        models = [
            kind(**{k: v for k, v in (implied | arguments).items() if k in takes[kind]}) for kind in classes
        ]
        return models, notes


def _arguments(kind: "type[Model]") -> list[str]:
    """The names that a class takes, with the parameters that it makes for itself, such as shares."""
    named = [p.name for p in inspect.signature(kind).parameters.values() if p.kind != p.VAR_KEYWORD]
    return [name for name in dict.fromkeys([*kind().params, *named]) if name != "rules"]


def _number(name: str, text: str) -> float:
    try:
        top, slash, bottom = text.partition("/")
        return float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        remedy = " Give a formula with --formula." if "~" in text else ""
        raise DataError(f"--fix {name} takes a number such as 3.52 or 7/12, not {text!r}.{remedy}") from None


def _default_model(table: "Table") -> tuple[str, dict[str, float], str]:
    """The class, the parameters to hold, and what the data were taken for."""
    from fecund.tables.table import about_of

    if isinstance(table, fecund.FamilyTable):
        return "PoissonBetaBinomial", {}, "families by sons and daughters"
    if not isinstance(table, fecund.Counts):
        return "StoppingRuleMixture", {}, "birth sequences"
    measure = about_of(table).measure
    if table.continuous:
        return "GammaWaitingTime", {}, "durations"
    if measure in ("first_son", "cycles"):
        name = "BetaGeometric" if (about_of(table).sons or 1) == 1 else "BetaNegativeBinomial"
        return name, {}, "cycles until a pregnancy" if measure == "cycles" else "births until a son"
    if measure == "children":
        held = {"stop": 0.0} | ({"childless": 0.0} if table.mothers_only else {})
        return "StoppedSons", held, "counts of children (with stop = 0 it is a negative binomial)"
    if measure is None and table.lower[0] > 0:
        raise DataError(
            "These counts start above 0, and their column does not say what they are. Add --model "
            "beta-geometric for births until a son, or --model poisson-beta-binomial for numbers of sons."
        )
    taken_for = measure or "sons, which these were taken to be, as the file does not say"
    return "PoissonBetaBinomial", {}, f"counts of {taken_for}"


@dataclass(frozen=True)
class SamplerOptions:
    prior: Annotated[Names, option(_BAYES, "A prior, as 'mu=Beta(50, 50)'.", "NAME=LAW")] = None
    draws: Annotated[int | None, option(_BAYES, "Draws per chain.", "N")] = None
    chains: Annotated[int | None, option(_BAYES, "Number of chains.", "N")] = None
    tune: Annotated[int | None, option(_BAYES, "Tuning steps per chain.", "N")] = None
    target_accept: Annotated[float | None, option(_BAYES, "Raise it if there are divergences.", "P")] = None

    def arguments(self) -> dict[str, Any]:
        found = given(self)
        if found.pop("prior", None):
            found["priors"] = split_mapping("prior", self.prior, "'mu=Beta(50, 50)'")
        return found
