"""What ``fecund fit`` shows: as text, as JSON and as a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import pandas as pd

from fecund.analysis.examination import Examined, examine
from fecund.analysis.notes import across_groups, group_label, shared_by_all, warnings_among
from fecund.cli.inputs import Data, Key
from fecund.cli.printing import Printer, notes_record, print_json
from fecund.estimation.fit import Fit, model_given, result_of
from fecund.estimation.inference.chi_square import ChiSquare, misplaced_columns
from fecund.estimation.inference.display import shown
from fecund.estimation.inference.folding import folded_diagnostics, folds_of
from fecund.estimation.inference.intervals import derived_quantities
from fecund.estimation.inference.misfit import in_percent
from fecund.estimation.model import Model
from fecund.support.notes import Note, distinct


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


@dataclass(frozen=True)
class Results:
    data: Data
    model: Model
    groups: dict[Key, Examined]
    notes: list[Note]
    level: float

    @classmethod
    def of(
        cls,
        data: Data,
        model: Model,
        fits: Mapping[Key, Fit],
        notes: list[Note],
        level: float,
        min_expected: float,
        seed: int,
    ) -> Self:
        groups = examine(
            fits,
            min_expected=min_expected,
            seed=seed,
            level=level,
            label="Intervals and tests",
            progress=len(fits) > 1,
        )
        return cls(data, model, groups, [*notes, *data.notes], level)

    def estimates(self) -> pd.DataFrame:
        """A row per group and parameter, each with its group's test of fit."""
        frames = {
            key: group.summary.table.reset_index().assign(
                converged=group.fit.converged, **_test_columns(group)
            )
            for key, group in self.groups.items()
        }
        return stacked(frames, self.data.by)

    def show(self, brief: bool) -> None:
        printer = Printer()
        printer.text(describe(self.data, [self.model]))
        several = len(self.groups) > 1
        if brief and several:
            # Neither the tests' tables nor the effects are shown, so of their notes only warnings are.
            notes = across_groups(
                {
                    key: [*group.notes, *warnings_among([*group.test_notes, *group.effect_notes])]
                    for key, group in self.groups.items()
                }
            )
        else:
            notes = shared_by_all(map(_notes, self.groups.values()))
            for key, group in self.groups.items():
                _show_group(printer, key, group, notes, brief)
        if several:
            printer.heading("All groups")
            printer.table(self._overview(brief))
        printer.notes([*notes, *self.notes])

    def _overview(self, brief: bool) -> pd.DataFrame:
        rows = []
        all_converged = all(group.fit.converged for group in self.groups.values())
        for group in self.groups.values():
            fit, test = group.fit, group.test
            params = fit.params.to_dict()
            derived = derived_quantities(result_of(fit))
            row = {"n": round(fit.data.total), **{name: params[name] for name in fit.estimated}}
            row |= {name: value for name, (value, _) in derived.items() if name == "mean_children"}
            if test:
                if brief:  # Otherwise each group's statistic has been shown.
                    row |= {"chi_square": test.statistic, "df": test.df}
                row |= {"pvalue": test.pvalue, "misplaced": test.misplaced}
            if not fit.converged:  # Beside other groups' estimates, its last values would be read as one.
                row = dict.fromkeys(row, float("nan")) | {"n": row["n"]}
            rows.append(row if all_converged else row | {"converged": fit.converged})
        return _named(in_percent(pd.DataFrame(rows)), list(self.groups), self.data.by)

    def print_json(self) -> None:
        fits = [
            {"group": dict(zip(self.data.by, key, strict=True)), **_record(g)}
            for key, g in self.groups.items()
        ]
        described = {"source": self.data.source, "model": type(self.model).__name__, "level": self.level}
        print_json("fit", {**described, **notes_record(self.notes), "fits": fits})


def _test_columns(group: Examined) -> dict[str, float | None]:
    test = group.test if group.fit.converged else None
    return {"chi_square_pvalue": test.pvalue if test else None, **misplaced_columns(test)}


def _notes(group: Examined) -> list[Note]:
    """Those of its test stand with the test."""
    return list(distinct([*group.notes, *group.effect_notes]))


def _show_group(printer: Printer, key: Key, group: Examined, shared: list[Note], brief: bool) -> None:
    if key:
        printer.heading(group_label(key))
    heading, table, _ = shown(group.summary)
    printer.table(table.rename_axis("parameter").reset_index(), heading)
    if result_of(group.fit).posterior is not None:
        diagnostics = folded_diagnostics(group.fit.diagnostics, folds_of(result_of(group.fit).law))
        printer.table(diagnostics.rename_axis("parameter").reset_index())
    if group.effects and len(group.effects.terms):
        printer.table(group.effects.terms, "Tests of whole terms")
    if group.effects and len(group.effects.marginal):
        printer.table(group.effects.marginal_shown, "Average marginal effects")
    if group.test and group.fit.converged:
        heading, table, notes = shown(group.test)
        printer.text(heading, "bold")
        if not brief:
            printer.table(table.reset_index())
        printer.notes(notes, title="")
    printer.notes([note for note in _notes(group) if note not in shared], "Notes on this group")


def _record(group: Examined) -> dict[str, object]:
    fit = group.fit
    table = group.summary.table
    rows = list(zip(table.index, table.to_numpy().tolist(), strict=True))
    named = [(name, dict(zip(table.columns, values, strict=True))) for name, values in rows]

    def columns(*titles: str, derived: bool = False) -> dict[str, dict[str, float]]:
        chosen = ((name, row) for name, row in named if (row["status"] == "derived") == derived)
        return {name: {title: row[title] for title in titles} for name, row in chosen}

    record: dict[str, object] = {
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
        "chi_square": _test_record(group.test) if group.test else None,
        **notes_record(_notes(group)),
    }
    if result_of(fit).law.has_coefficients:
        record |= _of_covariates(group)
    return record


def _test_record(test: ChiSquare) -> dict[str, object]:
    return {
        "statistic": test.statistic,
        "df": test.df,
        "pvalue": test.pvalue,
        "method": test.method,
        **misplaced_columns(test),
        "misfit_matters": test.misfit_matters,
        "misplaced_classes": test.misplaced_classes.reset_index(),
        **notes_record(test.notes),
        "table": test.table.reset_index(),
    }


def _of_covariates(group: Examined) -> dict[str, object]:
    ratios = group.summary.table[["ratio", "ratio_lower", "ratio_upper"]].dropna(subset="ratio")
    return {
        "formulas": {
            name: text for name, text in model_given(group.fit).params.items() if isinstance(text, str)
        },
        "ratios": ratios.set_axis(["estimate", "lower", "upper"], axis=1).to_dict("index"),
        "term_tests": group.effects.terms if group.effects else [],
        "marginal_effects": group.effects.marginal if group.effects else [],
    }
