"""Fits a model to each group of some data, by each method asked for."""

import inspect
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, Field

from fecund.analysis.context import Context, Method
from fecund.analysis.effects import checked_formula, covariates_in
from fecund.analysis.notes import group_label
from fecund.analysis.schema import SAMPLING_KEYS, Spec, within
from fecund.analysis.sources import FILE_OPTIONS, FileSpec
from fecund.estimation.fit import Fit
from fecund.estimation.fitting import law_for
from fecund.estimation.model import Model, law_of, prepared
from fecund.estimation.result import METHODS
from fecund.files.tables.columns import read_table
from fecund.models.catalog import model_class
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.support.progress import progress_bar
from fecund.tables.table import Table

# A group and a method.
Key = tuple[str, str]


class HeldFileSpec(FileSpec):
    """A file with a row per group: its ``by`` columns name the group, and ``columns`` hold parameters."""

    file: str
    by: list[str] = Field(min_length=1)
    columns: list[str] = Field(min_length=1)

    def read(self, context: Context, notes: list[Note]) -> dict[str, dict[str, float | None]]:
        frame = read_table(
            context.path(self.file), numeric=self.columns, required=self.by, **self.options(*FILE_OPTIONS)
        )
        for column in self.columns:
            require_choice(f"column of {frame.attrs['source']}", column, frame.columns)
        notes += [note.about(frame.attrs["source"]) for note in frame.attrs["notes"]]
        labels = [group_label(tuple(key)) for key in frame[self.by].to_numpy()]
        if len(set(labels)) < len(labels):
            raise DataError(f"{frame.attrs['source']} has a group twice. Add to by the column that differs.")
        return {
            label: {name: None if np.isnan(value) else value for name, value in row.items()}
            for label, row in zip(labels, frame[self.columns].to_dict("records"), strict=True)
        }


class FitSpec(Spec):
    title: str | None = None
    data: str
    groups: list[str] | None = Field(default=None, min_length=1)
    model: str
    methods: list[Method] = Field(default=["mle"], min_length=1)
    fix: dict[str, Any] = Field(default_factory=dict)
    free: list[str] = Field(default_factory=list)
    formulas: dict[str, Annotated[str, AfterValidator(checked_formula)]] = Field(default_factory=dict)
    fix_by_group: dict[str, dict[str, float]] = Field(default_factory=dict)
    fix_from: HeldFileSpec | None = None
    priors: dict[str, str] | None = None
    pool: bool = False
    draws: int | None = None
    chains: int | None = None
    tune: int | None = None
    target_accept: float | None = None
    chi_square: bool = True
    min_expected: float = Field(default=5, ge=0, allow_inf_nan=False)
    compare: bool = False

    only_with: ClassVar = {"compare": ("methods",)}

    @property
    def covariates(self) -> list[str]:
        return covariates_in(self.formulas.values())


class FitPlan:
    """Everything about a fit that can be checked before the work starts."""

    def __init__(self, name: str, spec: FitSpec, context: Context) -> None:
        self.name = name
        self.spec = spec
        self.notes: list[Note] = []
        # What the progress calls it.
        self.label = f"'{spec.title}'" if spec.title else name
        tables = context.tables(spec.data)
        for group in [*(spec.groups or ()), *spec.fix_by_group]:
            require_choice(f"group of the data {spec.data!r}", group, tables)
        self.tables = {group: tables[group] for group in spec.groups or tables}
        self.methods = list(dict.fromkeys(spec.methods))
        if "bayes" not in self.methods and (unused := spec.options(*SAMPLING_KEYS, "pool")):
            raise DataError(f"{', '.join(unused)} has no effect without 'bayes' in methods. Add it.")
        if spec.compare and len(self.methods) < 2:
            raise DataError("compare needs two or more methods, as methods = ['moments', 'mle'].")
        if spec.pool and spec.formulas:
            raise DataError("Groups cannot be pooled in a fit with formulas. Make the group a covariate.")
        self.models = self._models(context)
        if spec.pool and len(set(self.models.values())) > 1:
            raise DataError("Pooled groups share one model, so they cannot hold different values. Use fix.")
        for group, model in self.models.items():
            with within(f"group {group}"):
                # Collinear columns and wrong levels show here, before anything is fitted.
                law_for(law_of(model), prepared(model, self.tables[group]))
        if spec.formulas:
            context.covariates[name] = spec.covariates
        context.planned[name] = list(self.tables), list(self.methods)

    def _models(self, context: Context) -> dict[str, Model]:
        spec = self.spec
        build = model_class(spec.model)
        from_file = spec.fix_from.read(context, self.notes) if spec.fix_from else {}
        models = {}
        for group in self.tables:
            if spec.fix_from:
                require_choice(f"group for {spec.fix_from.file}", group, from_file)
            held = spec.fix | from_file.get(group, {}) | spec.fix_by_group.get(group, {})
            for name in [*held, *spec.free]:
                require_choice(f"parameter of {build.__name__}", name, inspect.signature(build).parameters)
            if both := set(held) & set(spec.free):
                raise DataError(f"{', '.join(sorted(both))} is both held and free. Keep one of the two.")
            for name in spec.formulas:
                require_choice(f"parameter of {build.__name__}", name, build().params)
                if name in held:
                    raise DataError(f"{name} is both held and given a formula. Keep one of the two.")
            if texts := [name for name, value in held.items() if str(value).strip().startswith("~")]:
                raise DataError(f"fix holds numbers. Give the formula of {texts[0]} in formulas.")
            if blank := [name for name, value in held.items() if value is None]:
                text = f"No {', '.join(blank)} is given for {group}, so it is estimated there."
                self.notes.append(Note("held_value_missing", text))
            models[group] = build(**held, **dict.fromkeys(spec.free) | spec.formulas)
        return models

    @property
    def main_method(self) -> str:
        """The one whose estimates the findings give."""
        return "mle" if "mle" in self.methods else self.methods[-1]

    def run(self, context: Context) -> dict[Key, Fit]:
        found: dict[Key, Fit] = {}
        for method in self.methods:
            fits = self._sample(context) if method == "bayes" else self._estimate(method, context)
            found |= {(group, method): fit for group, fit in fits.items()}
        return {(group, method): found[group, method] for group in self.tables for method in self.methods}

    def _estimate(self, method: str, context: Context) -> dict[str, Fit]:
        """Groups that share a model are fitted as one batch."""
        batches: dict[Model, dict[str, Table]] = {}
        for group, model in self.models.items():
            batches.setdefault(model, {})[group] = self.tables[group]
        fits: dict[str, Fit] = {}
        label = f"Fitting {self.label} by {METHODS[method]}"
        with progress_bar(label, len(self.tables), context.progress) as advance:
            for model, tables in batches.items():
                fits |= model.fit_many(tables, method)
                advance(len(tables))
        return fits

    def _sample(self, context: Context) -> dict[str, Fit]:
        options = self.spec.options(*SAMPLING_KEYS, "pool") | {"seed": context.seed}
        return context.store.fit_groups(self.label, self.models, self.tables, options, context.progress)
