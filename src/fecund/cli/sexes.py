"""The estimates of ``tabulate`` that are about the sexes of births, each as one table."""

from collections.abc import Sequence

import pandas as pd

from fecund.studies import evidence, sex_selection
from fecund.support.notes import Note
from fecund.surveys.survey import Survey
from fecund.tables.families import P_MALE


def sex_ratios(
    survey: Survey, by: Sequence[str] = ("birth_order", "earlier_sons"), years: int | None = None
) -> pd.DataFrame:
    return evidence.sex_ratios(survey, by=by, years=years)


def missing_girls(
    survey: Survey, by: Sequence[str] | None = None, years: int = 10, p_male: float = P_MALE
) -> pd.DataFrame:
    found = sex_selection.count_missing_girls(survey, p_male, years, by)
    frame = sex_selection.with_total(found)
    unit = f"Girls missing per 1,000 births{sex_selection.in_years(years)}, at a natural share of {p_male:g}."
    frame.attrs["notes"] = (Note("missing_girls_unit", unit), *found.notes)
    return frame


def sex_selection_test(survey: Survey, years: int | None = None) -> pd.DataFrame:
    test = sex_selection.sex_selection_test(survey, years=years)
    row = {name: getattr(test, name) for name in ("difference", "se", "statistic", "pvalue")}
    frame = pd.DataFrame(row, pd.Index([test.alternative], name="alternative"))
    meaning = "The difference is the share of boys after daughters only less that after a son."
    frame.attrs["notes"] = (Note("difference_meaning", meaning), *test.notes)
    return frame
