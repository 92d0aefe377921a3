"""Tests contingency tables for independence."""

import pandas as pd

from fecund.analysis.context import Context
from fecund.analysis.schema import within
from fecund.analysis.sources import FILE_OPTIONS, FileSpec
from fecund.files.tables.columns import read_table
from fecund.report.content import ResultTable, Section
from fecund.studies.contingency import contingency_test
from fecund.support.errors import DataError
from fecund.support.notes import Note


class ContingencySpec(FileSpec):
    """A file with the columns table, row, column and count."""

    title: str = "Contingency tables"
    file: str


def contingency_section(spec: ContingencySpec, context: Context) -> Section:
    labels = ["table", "row", "column"]
    cells = read_table(
        context.path(spec.file), numeric=["count"], required=[*labels, "count"], **spec.options(*FILE_OPTIONS)
    )
    notes: list[Note] = list(cells.attrs["notes"])
    rows, shown = [], []
    for name, part in cells.groupby("table", sort=False):
        with within(f"table {name}"):
            if part.duplicated(labels).any():
                raise DataError("A cell is given twice. Give each row and column once.")
            counts = part.pivot(index="row", columns="column", values="count")
            test = contingency_test(counts.loc[part["row"].unique(), part["column"].unique()])
        rows.append((name, test.statistic, test.df, test.pvalue))
        notes += [note.about(f"Table {name}") for note in test.notes]
        shown.append(ResultTable(f"Table {name}", test.observed.rename_axis(columns=None).reset_index()))
    frame = pd.DataFrame(rows, columns=["table", "chi_square", "df", "p"])
    names = frame["table"].astype(str)
    is_related = frame["p"] < 0.05
    findings = []
    if is_related.any():
        related = "; ".join(names[is_related])
        findings.append(f"At the 5% level, the chi-square test finds an association in {related}.")
    if not is_related.all():
        others = "; ".join(names[~is_related])
        findings.append(
            f"At the 5% level, the chi-square test finds no clear evidence of an association in {others}. "
            "There may still be one."
        )
    tests = ResultTable("Tests of independence", frame, True, context.keep("contingency.csv", frame))
    return Section(spec.title, tuple(findings), (tests, *shown), notes=tuple(notes))
