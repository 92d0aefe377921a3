"""Saves a fit as versioned JSON, and loads it back."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fecund.estimation.laws.calendar_months import unmarked_notes
from fecund.estimation.laws.definition import is_built_in
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.protocols import ceilings_of
from fecund.estimation.result import METHODS, Posterior, Result
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import note_codes, notes_from_json
from fecund.support.paths import write_atomically
from fecund.tables import covariates
from fecund.tables.counts import Counts
from fecund.tables.design import Design
from fecund.tables.families import FamilyTable
from fecund.tables.half_years import HalfYears
from fecund.tables.sequences import BirthSequences
from fecund.tables.table import tally_class
from fecund.tables.tally import Tally
from fecund.version import __version__

FORMAT = "fecund-fit"
# Version 2 adds covariates. Version 3 keeps levels and knots under a name in backticks, where 2 had a number.
# Version 4 marks a survey's intervals as calendar months, which earlier ones took as d ± ½ months.
# It also has priors on more of a birth process's terms, without which a fit's tests would be wrong.
# A fit is written in the earliest version that holds it, so that earlier releases read it too.
VERSION = 4
_TABLES: dict[str, type[Tally]] = {
    kind.__name__: tally_class(kind) for kind in (Counts, FamilyTable, BirthSequences, HalfYears)
}

# What JSON holds, or what ``plain`` can make JSON of.
Json: TypeAlias = Any
# Gives the law of a class's name, its module if it is a user's, its parameters' values and its options.
FindLaw = Callable[[str, str | None, dict[str, Json], dict[str, Json]], Law]


class UnknownModel(DataError):
    """The file is sound, but its model's class is not at hand."""


def save(result: Result, path: str | os.PathLike[str]) -> None:
    write_atomically(path, to_text(result))


def load(path: str | os.PathLike[str], find_law: FindLaw) -> Result:
    try:
        text = Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return from_text(text, path, find_law)


def to_text(given: Result) -> str:
    result = given.whole
    posterior = result.posterior
    record = {
        "format": FORMAT,
        "version": 1,
        "written_by": f"fecund {__version__}",
        "model": model_record(result.law),
        "method": result.method,
        "estimated": result.names,
        "estimate": result.estimate,
        "se": result.se,
        "covariance": result.covariance,
        "design_effect": result.design_effect,
        "inflation": result.inflation,
        "mean_design_effect": result.mean_design_effect,
        "loglik": result.loglik,
        "converged": result.converged,
        "notes": result.notes,
        "note_codes": note_codes(result.notes),
        "limiting_model": result.limiting and model_record(result.limiting),
        "data": table_record(result.table),
        "posterior": posterior
        and {name: getattr(posterior, name) for name in ("settings", "diagnostics", "draws", "stats")},
    }
    if result.law.has_coefficients:
        record |= _formula_record(given)
    if result.table.about.calendar_months or isinstance(result.table, _TABLES[HalfYears.__name__]):
        record["version"] = 4
    lines = (
        f"{json.dumps(key)}: {json.dumps(plain(value), allow_nan=False)}" for key, value in record.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def from_text(text: bytes, path: str | os.PathLike[str], find_law: FindLaw) -> Result:
    """``path`` is what errors call it."""
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not complete JSON ({error}). Load a file written by fit.save.") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved fit. Load a file written by fit.save.")
    if record.get("version") not in range(1, VERSION + 1):
        raise DataError(
            f"{path} has format version {record.get('version')!r}, and this fecund reads up to version "
            f"{VERSION}. Upgrade fecund."
        )
    try:
        result = _read_result(record, find_law)
    except UnknownModel as error:
        raise DataError(f"Cannot load {path}: " + error.message) from None
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(f"Cannot load {path}: {cause}. Restore the file, or fit the model again.") from None
    may_differ = "module" in record["model"] or result.law.has_coefficients
    if may_differ and (loglik := result.loglik_if_changed()) is not None:
        raise DataError(
            f"Cannot load {path}: {result.law.name} gives its data a log-likelihood of {loglik:.3f}, "
            f"where the fit had {result.loglik:.3f}. Restore its class or the file, or fit again."
        )
    result = _noting_unmarked_months(result)
    if record.get("case") is None:
        return result
    from fecund.estimation.inference.one_case import at

    return at(result, record["case"])


def model_record(law: Law) -> dict[str, Json]:
    module = users_module(type(law.model))
    return {
        "class": law.name,
        **({"module": module} if module else {}),
        "params": law.of_one_case.params | law.of_one_case.formulas,
        "options": law.options,
    }


def table_record(table: Tally) -> dict[str, Json]:
    fields = ("stratum", "cluster", "cell", "weight", "description")
    return {
        "class": table.name,
        "cells": table.cells,
        "count": table.count,
        "about": table.about.to_record(),
        "notes": table.notes,
        "note_codes": note_codes(table.notes),
        "design": table.design and {name: getattr(table.design, name) for name in fields},
    } | ({} if table.covariates is None else {"covariates": covariates.to_record(table.covariates)})


def plain(value: Json) -> Json:
    """The value in types that strict JSON has. An infinity becomes the text "inf" or "-inf"."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def users_module(kind: type) -> str | None:
    """The module of a user's class, and None for one of ours."""
    return None if is_built_in(kind) else kind.__module__


def _formula_record(result: Result) -> dict[str, Json]:
    """The entries that formulas add or change."""
    from fecund.estimation.regression import regression_of

    predictors = regression_of(result.whole, "A record of formulas").predictors
    return {
        "version": 3 if any(predictor.formula.has_quoted_keys for predictor in predictors.values()) else 2,
        "levels_and_knots": {name: _tagged(predictor.learnt) for name, predictor in predictors.items()},
        "infinite": result.whole.infinite,
        "case": result.origin[1] if result.origin else None,
    }


def _read_result(record: dict[str, Json], find_law: FindLaw) -> Result:
    law, table = _read_law(record["model"], find_law), _read_table(record["data"])
    if law.formulas:
        from fecund.estimation.formulas.formula import read_formula
        from fecund.estimation.formulas.law import Regression

        learnt = {name: _untagged(own) for name, own in record["levels_and_knots"].items()}
        if record["version"] == 2:
            learnt = {n: read_formula(law.formulas[n]).from_numbered_keys(own) for n, own in learnt.items()}
        law = Regression(law, table, learnt)
    size = law.space.size
    require_choice("method", record["method"], METHODS)
    if tuple(record["estimated"]) != law.space.names:
        raise DataError("its estimates are not those of its model")
    posterior = None
    if saved := record["posterior"]:
        draws = _floats(saved["draws"])
        posterior = Posterior(
            draws.reshape(*draws.shape[:2], size),
            {name: np.array(values) for name, values in saved["stats"].items()},
            {name: _floats(values) for name, values in saved["diagnostics"].items()},
            saved["settings"],
        )
    return Result(
        table=table,
        method=record["method"],
        loglik=float(record["loglik"]),
        converged=bool(record["converged"]),
        notes=notes_from_json(record["notes"], record.get("note_codes")),
        law=law,
        estimate=_floats(record["estimate"]).reshape(size),
        se=_floats(record["se"]).reshape(size),
        covariance=_floats(record["covariance"]).reshape(size, size),
        design_effect=_floats(record["design_effect"]).reshape(size),
        inflation=_floats(record["inflation"]).reshape(size),
        mean_design_effect=float(record["mean_design_effect"]),
        limiting=record["limiting_model"] and _read_law(record["limiting_model"], find_law),
        posterior=posterior,
        infinite=None if record.get("infinite") is None else _floats(record["infinite"]).reshape(size),
    )


def _noting_unmarked_months(result: Result) -> Result:
    """A survey's fit from before version 4 keeps its old likelihood, and says so where that matters."""
    said = {note.code for note in result.notes}
    notes = [note for note in unmarked_notes(result.table) if note.code not in said]
    if notes and ceilings_of(result.law, result.table, result.table.count[None]):
        return replace(result, notes=(*result.notes, *notes))
    return result


def _read_law(record: dict[str, Json], find_law: FindLaw) -> Law:
    values = {
        key: v if v is None or str(v).startswith("~") else float(v) for key, v in record["params"].items()
    }
    return find_law(record["class"], record.get("module"), values, record["options"])


def _read_table(record: dict[str, Json]) -> Tally:
    design = None
    if saved := record["design"]:
        stratum, cluster, cell = (
            np.array(saved[name], dtype=np.intp) for name in ("stratum", "cluster", "cell")
        )
        design = Design(stratum, cluster, cell, _floats(saved["weight"]), saved["description"])
    rows = covariates.from_record(record["covariates"]) if "covariates" in record else None
    cells, count = _floats(record["cells"]), _floats(record["count"])
    kind = _TABLES[record["class"]]
    notes = notes_from_json(record["notes"], record.get("note_codes"))
    return kind(cells, count, kind.about_class.from_record(record["about"]), notes, design, rows)


def _tagged(value: Json) -> Json:
    """A transform's state, with the arrays and number keys that JSON would lose marked as such."""
    if isinstance(value, dict):
        return {"items": [[key, _tagged(item)] for key, item in value.items()]}
    return {"array": value} if isinstance(value, np.ndarray) else value


def _untagged(value: Json) -> Json:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return _floats(value["array"])
    return {key: _untagged(item) for key, item in value["items"]}


def _floats(values: Json) -> Floats:
    return np.array(values, dtype=float)
