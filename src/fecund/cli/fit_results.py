"""What ``fecund fit`` shows: as text, as JSON and as a table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import pandas as pd

from fecund.analysis.effects import Effects
from fecund.cli.inputs import Data
from fecund.cli.printing import Printer, print_json
from fecund.estimation.fit import Fit, model_given, result_of
from fecund.estimation.inference.chi_square import ChiSquare
from fecund.estimation.inference.display import shown
from fecund.estimation.inference.intervals import derived_quantities
from fecund.estimation.inference.summary import Summary
from fecund.estimation.model import Model
from fecund.support.cores import in_workers
from fecund.support.errors import DataError
from fecund.support.progress import progress_bar

Key = tuple[Any, ...]


def group_name(key: Key) -> str:
    return ", ".join(map(str, key))


def describe(data: Data, models: Sequence[Model]) -> str:
    lines = [f"Data: {data.source}"]
    for model in models:
        given = {name: value for name, value in model.params.items() if value is not None}
        held = ", ".join(f"{name} = {value:g}" for name, value in given.items() if not isinstance(value, str))
        lines.append(f"Model: {type(model).__name__}" + (f", holding {held}" if held else ""))
        lines += [f"Formula: {name} {value}" for name, value in given.items() if isinstance(value, str)]
    return "\n".join(lines)


def stacked(frames: Mapping[Key, pd.DataFrame], by: Sequence[str]) -> pd.DataFrame:
    """The groups' tables under one another, after columns that name the group."""
    keys = [key for key, part in frames.items() for _ in range(len(part))]
    return _named(pd.concat(frames.values(), ignore_index=True), keys, by)


def _named(frame: pd.DataFrame, keys: Sequence[Key], by: Sequence[str]) -> pd.DataFrame:
    for position, name in enumerate(by):
        frame.insert(position, name, [str(key[position]) for key in keys], allow_duplicates=True)
    return frame


def shared_notes(notes: Iterable[Sequence[str]]) -> list[str]:
    first, *others = notes
    return [note for note in first if all(note in other for other in others)]


def group_notes(notes: Mapping[Key, Sequence[str]]) -> list[str]:
    """The notes that all groups share, once, and then the others under their group's name."""
    shared = shared_notes(notes.values())
    return shared + [f"{group_name(key)}: {n}" for key, own in notes.items() for n in own if n not in shared]


@dataclass(frozen=True)
class _Tested:
    fit: Fit
    summary: Summary
    test: ChiSquare | None
    notes: tuple[str, ...]
    effects: Effects | None

    @property
    def own_notes(self) -> list[str]:
        """Without those on the effects, for when these are not shown."""
        return [note for note in self.notes if not (self.effects and note in self.effects.notes)]


def _examined(level: float, min_expected: float, seed: int, fits: list[Fit]) -> list[tuple[Any, ...]]:
    """Each fit's summary, its test, the notes that its tests add, and its effects."""
    found = []
    for fit in fits:
        try:
            test, notes = fit.chi_square(min_expected, seed=seed), []
        except DataError as error:  # One group that cannot be tested should not cost the others.
            test, notes = None, [f"The fit was not tested. {error}"]
        if effects := Effects.of(fit, level):
            notes += effects.notes
        found.append((fit.summary(level), test, notes, effects))
    return found


@dataclass(frozen=True)
class Results:
    data: Data
    model: Model
    groups: dict[Key, _Tested]
    notes: list[str]
    level: float

    @classmethod
    def of(
        cls,
        data: Data,
        model: Model,
        fits: Mapping[Key, Fit],
        notes: list[str],
        level: float,
        min_expected: float,
        seed: int,
    ) -> Self:
        groups, keys = {}, list(fits)
        # Hundreds of quick groups go a few at a time, so that handing them over costs little.
        length = len(keys) // 50 + 1
        batches = [keys[start : start + length] for start in range(0, len(keys), length)]
        pieces = ([fits[key] for key in batch] for batch in batches)
        with progress_bar("Intervals and tests", len(fits), show=len(fits) > 1) as advance:
            examined = in_workers(partial(_examined, level, min_expected, seed), pieces)
            for found, batch in zip(examined, batches, strict=True):
                for key, (summary, test, notes_on_tests, effects) in zip(batch, found, strict=True):
                    remarks = dict.fromkeys([*fits[key].notes, *data.tables[key].notes])
                    groups[key] = _Tested(fits[key], summary, test, (*remarks, *notes_on_tests), effects)
                advance(len(batch))
        return cls(data, model, groups, [*notes, *data.notes], level)

    def estimates(self) -> pd.DataFrame:
        """A row per group and parameter."""
        frames = {
            key: group.summary.table.reset_index().assign(converged=group.fit.converged)
            for key, group in self.groups.items()
        }
        return stacked(frames, self.data.by)

    def show(self, brief: bool) -> None:
        printer = Printer()
        printer.text(describe(self.data, [self.model]))
        shared = shared_notes(group.notes for group in self.groups.values())
        several = len(self.groups) > 1
        if not (brief and several):
            for key, group in self.groups.items():
                _show_group(printer, key, group, shared, brief)
        if several:
            printer.heading("All groups")
            printer.table(self._overview())
        every = group_notes(
            {key: group.own_notes if several else group.notes for key, group in self.groups.items()}
        )
        printer.notes([*(every if brief else shared), *self.notes])

    def _overview(self) -> pd.DataFrame:
        rows, all_converged = [], all(group.fit.converged for group in self.groups.values())
        for group in self.groups.values():
            fit, test = group.fit, group.test
            params, derived = fit.params.to_dict(), derived_quantities(result_of(fit))
            row = {"n": round(fit.data.total), **{name: params[name] for name in fit.estimated}}
            row |= {name: value for name, (value, _) in derived.items() if name == "mean_children"}
            if test:
                row |= {"chi_square": test.statistic, "df": test.df, "pvalue": test.pvalue}
            if not fit.converged:  # Beside other groups' estimates, its last values would be read as one.
                row = dict.fromkeys(row, float("nan")) | {"n": row["n"]}
            rows.append(row if all_converged else row | {"converged": fit.converged})
        return _named(pd.DataFrame(rows), list(self.groups), self.data.by)

    def print_json(self) -> None:
        fits = [
            {"group": dict(zip(self.data.by, key, strict=True)), **_record(g)}
            for key, g in self.groups.items()
        ]
        described = {"source": self.data.source, "model": type(self.model).__name__, "level": self.level}
        print_json("fit", {**described, "notes": self.notes, "fits": fits})


def _show_group(printer: Printer, key: Key, group: _Tested, shared: list[str], brief: bool) -> None:
    if key:
        printer.heading(group_name(key))
    heading, table, _ = shown(group.summary)
    printer.table(table.rename_axis("parameter").reset_index(), heading)
    if result_of(group.fit).posterior is not None:
        printer.table(group.fit.diagnostics.rename_axis("parameter").reset_index())
    if group.effects and len(group.effects.terms):
        printer.table(group.effects.terms, "Tests of whole terms")
    if group.effects and len(group.effects.marginal):
        printer.table(group.effects.marginal, "Average marginal effects")
    if group.test and group.fit.converged:
        heading, table, notes = shown(group.test)
        printer.text(heading, "bold")
        if not brief:
            printer.table(table.reset_index())
        printer.notes(notes, title="")
    printer.notes([note for note in group.notes if note not in shared], "Notes on this group")


def _record(group: _Tested) -> dict[str, Any]:
    fit, test, table = group.fit, group.test, group.summary.table
    rows = list(zip(table.index, table.to_numpy().tolist(), strict=True))
    named = [(name, dict(zip(table.columns, values, strict=True))) for name, values in rows]

    def columns(*titles: str, derived: bool = False) -> dict[str, dict[str, float]]:
        chosen = ((name, row) for name, row in named if (row["status"] == "derived") == derived)
        return {name: {title: row[title] for title in titles} for name, row in chosen}

    fields = ("statistic", "df", "pvalue", "method", "notes")
    return {
        "method": fit.method,
        "n": fit.data.total,
        "converged": fit.converged,
        "params": fit.params.to_dict(),
        "se": fit.se.to_dict(),
        "conf_int": columns("lower", "upper"),
        "estimated": fit.estimated,
        "at_boundary": fit.at_boundary,
        "derived": columns("estimate", "se", derived=True),
        "design_effect": fit.design_effect.to_dict() if fit.data.design else None,
        "diagnostics": None if result_of(fit).posterior is None else fit.diagnostics.to_dict("index"),
        "loglik": fit.loglik,
        "aic": fit.aic,
        "bic": fit.bic,
        "chi_square": test
        and {name: getattr(test, name) for name in fields} | {"table": test.table.reset_index()},
        "notes": group.notes,
    } | (_of_covariates(group) if result_of(fit).law.has_coefficients else {})


def _of_covariates(group: _Tested) -> dict[str, Any]:
    ratios = group.summary.table[["ratio", "ratio_lower", "ratio_upper"]].dropna(subset="ratio")
    return {
        "formulas": {
            name: text for name, text in model_given(group.fit).params.items() if isinstance(text, str)
        },
        "ratios": ratios.set_axis(["estimate", "lower", "upper"], axis=1).to_dict("index"),
        "term_tests": group.effects.terms if group.effects else [],
        "marginal_effects": group.effects.marginal if group.effects else [],
    }
