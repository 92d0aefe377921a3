"""Turns labels and numbers of days, weeks, months or years into intervals [lower, upper) in years."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fecund.files.cells import is_number
from fecund.files.tables.roles import words
from fecund.files.tables.sheet import Sheet
from fecund.files.tables.totals import decimal_places
from fecund.support.arrays import Bools, Floats
from fecund.support.errors import DataError
from fecund.support.limits import MAX_DURATION_YEARS
from fecund.support.messages import option_name
from fecund.support.notes import Note
from fecund.tables.counts import DAY
from fecund.tables.labels import Label, refuse_date, split_label

PER_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12.0, "years": 1.0}


def stated_unit(sheet: Sheet, columns: Sequence[str], option: str | None) -> str | None:
    """The unit that the option, the names of the columns or the labels give."""
    stated = {unit for name in columns for unit in PER_YEAR if {unit, unit[:-1]} & words(name)}
    labels = (split_label(cell) for cell in set(sheet.columns[columns[0]]) if not is_number(cell))
    in_labels = {label.unit for label in labels if label and label.unit}
    if option == "count":
        return option
    if option and (stated or in_labels) and option not in stated | in_labels:
        found = " and ".join(sorted(stated | in_labels))
        raise DataError(
            f"{sheet.source} is in {found}, but the option " + option_name("unit") + f" says {option}."
        )
    for units in (stated, in_labels):
        if option is None and len(units) == 1:
            return units.pop()
    if option is None and len(stated) > 1:
        raise ask_for_unit(sheet, columns[0])
    return option or ("mixed" if in_labels else None)


def ask_for_unit(sheet: Sheet, column: str) -> DataError:
    return DataError(
        f"{sheet.source}: {column.strip()!r} seems to hold durations, but has no unit. Set "
        "the option "
        + option_name("unit")
        + " to 'months' or 'years', or to 'count' for whole numbers such as births or cycles."
    )


def _label(text: str) -> Label:
    refuse_date(text)
    label = split_label(text)
    if label is None:
        raise DataError(
            f"{text!r} is not a duration. Write a number of 0 or more, a range such as 24-35, or 60+."
        )
    if label.last < label.first:
        raise DataError(f"The range {text!r} runs backwards. Put its lower end first.")
    return label


def from_labels(
    sheet: Sheet, column: str, unit: str, rounding: str | None, censored: Bools
) -> tuple[Floats, Floats]:
    """Intervals from one column of numbers or of labels such as 24-35 and 60+."""
    if all(map(is_number, set(sheet.columns[column]))):
        labels = [Label("exactly", number, number, None) for number in in_unit(sheet, column).tolist()]
    else:
        labels = sheet.parse(column, _label)
    if unit == "mixed" and not all(label.unit for label in labels):
        raise ask_for_unit(sheet, column)
    form = np.array([label.form for label in labels])
    first, last = np.array([label[1:3] for label in labels]).T
    per_year = np.array([PER_YEAR[label.unit or unit] for label in labels])
    step = 10.0 ** -decimal_places(np.concatenate([first, last]))
    single = form == "exactly"
    ends_inside = np.isin(form, ["range", "at most"])
    extra = 0.0 if _ranges_share_ends(form, first, last, per_year, step) else step
    lower = np.where(np.isin(form, ["at most", "below"]), 0.0, first)
    # After 48-59, "over 59" starts where that range stops.
    follows_on = (form == "above") & np.isin(first, last[ends_inside | single])
    lower = np.where(follows_on, lower + extra, lower)
    upper = np.where(ends_inside, last + extra, last)
    upper = np.where(np.isin(form, ["at least", "above"]), np.inf, upper)
    if rounding == "calendar":
        if (per_year != 12).any() or step != 1:
            raise DataError(
                f"{sheet.source}: the option " + option_name("rounding") + " is 'calendar', which is for "
                f"whole months, and {column!r} holds other durations. Choose 'down' or 'nearest'."
            )
        # An open interval stands at its interview, which is taken to be in the middle of the month.
        lower = np.where(censored, lower, np.maximum(lower - 0.5, 0))
        upper = np.where(single, first + 1, upper) - 0.5
        return _checked(sheet, lower / 12, np.where(censored, np.inf, upper / 12))
    if (form == "range").any():
        i = int((form == "range").argmax())
        sheet.note(
            Note(
                "duration_ranges",
                f"Ranges such as {sheet.text(column)[i]} were read as {lower[i]:g} to under {upper[i]:g}.",
            )
        )
    if (single & ~censored).any():
        completed = not single.all() or (step == 1 and unit == "years")
        is_rounded_down = rounding == "down" if rounding else completed
        below = 0.0 if is_rounded_down else 0.5
        width = np.maximum(step, DAY * per_year)
        lower = np.where(single & ~censored, np.maximum(first - below * width, 0), lower)
        upper = np.where(single, first + (1 - below) * width, upper)
        i = int((single & ~censored).argmax())
        sheet.note(
            Note(
                "duration_rounding",
                f"Durations such as {first[i]:g} {labels[i].unit or unit} were read as {lower[i]:.6g} "
                f"to under {upper[i]:.6g}. The option "
                + option_name("rounding")
                + " ('down', 'nearest' or 'calendar') changes that.",
            )
        )
    return _checked(sheet, lower / per_year, np.where(censored, np.inf, upper / per_year))


def _ranges_share_ends(
    form: NDArray[np.str_], first: Floats, last: Floats, per_year: Floats, step: float
) -> bool:
    """Whether an upper end is the next cell's start, as in 1-2, 2-3, and not the last completed unit.

    Age groups have a stricter rule, ``labels.age_groups``, since they are one sequence of whole years.
    These rows may be of several tables, in any order and in mixed units, so the majority decides.
    """
    is_range = form == "range"
    starts = (first / per_year)[(is_range & (first < last)) | (form == "at least")]
    touching = np.isin(last / per_year, starts) & (is_range | (form == "at most"))
    one_step_short = np.isin(((last + step) / per_year).round(9), (first / per_year).round(9)) & is_range
    return bool(touching.sum() > (one_step_short & ~touching).sum())


def from_bounds(sheet: Sheet, columns: Sequence[str], unit: str, censored: Bools) -> tuple[Floats, Floats]:
    """Intervals from a column of lower ends and one of upper ends, where an empty upper end is open."""
    lower, upper = in_unit(sheet, columns[0]), in_unit(sheet, columns[1], blank=np.inf)
    ends = np.unique(np.column_stack([lower, upper]), axis=0)
    is_ours = columns[0] == "lower_years" or "cell" in sheet.columns
    are_one_apart = len(ends) > 1 and (ends[1:, 0] - ends[:-1, 1] == 1).all()
    if are_one_apart and not is_ours and not (lower % 1).any():
        sheet.note(
            Note(
                "completed_units",
                "Each upper end is one below the next lower end, so it was read as the last completed unit.",
            )
        )
        upper = upper + 1
    return _checked(sheet, lower / PER_YEAR[unit], np.where(censored, np.inf, upper / PER_YEAR[unit]))


def in_unit(sheet: Sheet, column: str, blank: float | None = None) -> Floats:
    """A column of durations as written."""
    values = sheet.numbers(column, blank=blank)
    if (values < 0).any():
        i = int((values < 0).argmax())
        raise sheet.error(
            i, f"the duration {values[i]:g} under {column!r} is negative. Correct it or delete the row."
        )
    if blank is None and np.isinf(values).any():
        raise sheet.error(
            int(np.isinf(values).argmax()), f"the duration under {column!r} is infinite. Correct it."
        )
    return values


def _checked(sheet: Sheet, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    too_long = np.where(np.isinf(upper), lower, upper) > MAX_DURATION_YEARS
    if (upper < lower).any():
        cause = "the interval ends before it starts. Put the lower end first."
        raise sheet.error(int((upper < lower).argmax()), cause)
    if too_long.any():
        cause = f"the duration is above the limit of {MAX_DURATION_YEARS} years. Check the option "
        raise sheet.error(int(too_long.argmax()), cause + option_name("unit") + ".")
    return lower, upper
