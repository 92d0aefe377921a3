"""Saves a Fit as versioned JSON, and loads it back."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

import fecund
from fecund.data.counts import Counts
from fecund.data.design import Design
from fecund.data.errors import DataError, require_choice
from fecund.data.families import FamilyTable
from fecund.data.files import write_atomically
from fecund.data.sequences import BirthSequences
from fecund.data.table import Table
from fecund.estimation.fit import METHODS, Fit
from fecund.estimation.model import Model
from fecund.estimation.posterior import Posterior

FORMAT = "fecund-fit"
VERSION = 1
_TABLES: dict[str, type[Table]] = {kind.__name__: kind for kind in (Counts, FamilyTable, BirthSequences)}


def plain(value: Any) -> Any:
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


def _floats(values: Any) -> Any:
    return np.array(values, dtype=float)


def _model_record(model: Model) -> dict[str, Any]:
    return {"class": type(model).__name__, "params": model.params, "options": model._options}


def _read_model(record: dict[str, Any]) -> Model:
    name = record["class"]
    # Asking the package for a class imports it, which registers it.
    getattr(fecund, name, None)
    if name not in Model._by_name:
        raise DataError(f"it holds a model called {name!r}, which this version of fecund does not have")
    values = {key: None if value is None else float(value) for key, value in record["params"].items()}
    return Model._by_name[name]._rebuild(values, record["options"])


def _table_record(table: Table) -> dict[str, Any]:
    fields = ("stratum", "cluster", "cell", "weight", "description")
    return {
        "class": type(table).__name__,
        "cells": table._cells,
        "count": table.count,
        "about": dict(table.about),
        "notes": table.notes,
        "design": table.design and {name: getattr(table.design, name) for name in fields},
    }


def _read_table(record: dict[str, Any]) -> Table:
    design = None
    if saved := record["design"]:
        stratum, cluster, cell = (
            np.array(saved[name], dtype=np.intp) for name in ("stratum", "cluster", "cell")
        )
        design = Design(stratum, cluster, cell, _floats(saved["weight"]), saved["description"])
    cells, count = _floats(record["cells"]), _floats(record["count"])
    return _TABLES[record["class"]]._from_cells(cells, count, record["about"], record["notes"], design)


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    posterior = fit._posterior
    record = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"fecund {fecund.__version__}",
        "model": _model_record(fit._spec),
        "method": fit.method,
        "estimated": fit.estimated,
        "estimate": fit._estimate,
        "se": fit._se,
        "covariance": fit._covariance,
        "design_effect": fit._design_effect,
        "inflation": fit._inflation,
        "mean_design_effect": fit._mean_design_effect,
        "loglik": fit.loglik,
        "converged": fit.converged,
        "notes": fit.notes,
        "limiting_model": fit._limiting and _model_record(fit._limiting),
        "data": _table_record(fit.data),
        "posterior": posterior
        and {name: getattr(posterior, name) for name in ("settings", "diagnostics", "draws", "stats")},
    }
    lines = (
        f"{json.dumps(key)}: {json.dumps(plain(value), allow_nan=False)}" for key, value in record.items()
    )
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that ``Fit.save`` wrote, with this version of fecund or an earlier one."""
    try:
        record = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not complete JSON ({error}). Load a file written by fit.save.") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved fit. Load a file written by fit.save.")
    if record.get("version") != VERSION:
        raise DataError(
            f"{path} has format version {record.get('version')!r}, and this fecund reads version {VERSION}. "
            "Upgrade fecund."
        )
    try:
        return _read_fit(record)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(f"Cannot load {path}: {cause}. Restore the file, or fit the model again.") from None


def _read_fit(record: dict[str, Any]) -> Fit:
    model = _read_model(record["model"])
    size = model._space.size
    require_choice("method", record["method"], METHODS)
    if tuple(record["estimated"]) != model._space.names:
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
    return Fit(
        data=_read_table(record["data"]),
        method=record["method"],
        loglik=float(record["loglik"]),
        converged=bool(record["converged"]),
        notes=tuple(record["notes"]),
        _spec=model,
        _estimate=_floats(record["estimate"]).reshape(size),
        _se=_floats(record["se"]).reshape(size),
        _covariance=_floats(record["covariance"]).reshape(size, size),
        _design_effect=_floats(record["design_effect"]).reshape(size),
        _inflation=_floats(record["inflation"]).reshape(size),
        _mean_design_effect=float(record["mean_design_effect"]),
        _limiting=record["limiting_model"] and _read_model(record["limiting_model"]),
        _posterior=posterior,
    )
