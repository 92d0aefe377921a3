"""A survey's design, the records set aside, and signs that its ages and dates were rounded or moved."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from fecund.analysis.context import Context
from fecund.analysis.direct import reach
from fecund.analysis.notes import warnings_among
from fecund.analysis.schema import Spec
from fecund.analysis.wording import capitalised
from fecund.report.content import Figure, Headline, ResultTable, Section
from fecund.support.errors import DataError
from fecund.support.messages import sentences
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.surveys.estimates import quality
from fecund.surveys.estimates.quality import Sign
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.survey import sample_of

# A sign counts if chance would seldom give it and it is large enough to matter, however big the survey.
_SMALLEST_RATIO = 1.1
_METHOD = Note(
    "quality_method",
    f"A fault is found if its ratio is {_SMALLEST_RATIO} or more and its interval lies above 1. That of "
    "displaced births is widened, as four cut-offs are tried, and a real swing in births would look the "
    "same. Births that were never reported do not show.",
)


class QualitySpec(Spec):
    title: str = "The survey and the quality of its data"
    survey: str


class _Check(NamedTuple):
    code: str
    measure: Callable[[Sample], Sign]
    fault: str
    # With {excess}, {too_common} and {outside}.
    found: str
    title: str
    x: str
    y: str
    guide: str


_CHECKS = {
    "displaced births": _Check(
        "displaced_births",
        quality.displaced_births,
        "births moved to earlier years",
        "{excess} more births are reported {outside} years before the survey than a year later, beyond the "
        "trend. Some may have been dated too early, which makes recent fertility look too low and its "
        "fall too steep",
        "Births reported for each year",
        "Calendar years before the survey began",
        "Births",
        "Interviewers can spare themselves questions by dating a birth before a cut-off. The dark bar is the "
        "year that stands highest above the next, of those that may lie just before one.",
    ),
    "heaped ages": _Check(
        "heaped_ages",
        quality.heaped_ages,
        "rounded ages of women",
        "women's ages that end in 0 or 5 are {too_common}, so some were rounded",
        "Women by age",
        "Age",
        "Women",
        "Dark bars stand above their neighbours where ages are rounded.",
    ),
    "heaped intervals": _Check(
        "heaped_intervals",
        quality.heaped_intervals,
        "rounded dates of birth",
        "gaps of whole years between births are {too_common}, so some months of birth may be guesses, "
        "unless births are seasonal",
        "Births by months since the one before",
        "Months",
        "Births",
        "Dark bars, at whole years, stand above their neighbours where months of birth are guessed.",
    ),
    "heaped deaths": _Check(
        "heaped_deaths",
        quality.heaped_deaths,
        "rounded ages at death",
        "deaths at exactly 12 months are {too_common}, which can make infant mortality look too low",
        "Children's deaths by age",
        "Months",
        "Deaths",
        "A dark bar above its neighbours holds deaths rounded to one year, some of them of infants.",
    ),
}


def quality_section(spec: QualitySpec, context: Context) -> Section:
    sample = sample_of(context.survey(spec.survey))
    signs: dict[str, Sign] = {}
    notes = []
    for name, check in _CHECKS.items():
        try:
            signs[name] = check.measure(sample)
        except DataError as error:
            notes.append(Note("no_quality_check", f"There is no check for {check.fault}. " + error.message))
    columns = ["check", "ratio", "lower", "upper", "found"]
    frame = pd.DataFrame([(name, *_judged(sign, sample)) for name, sign in signs.items()], columns=columns)
    found = list(frame["check"][frame["found"].astype(bool)])

    design = _design(sample)
    tables = [ResultTable("The sample", design, True, context.keep("design.csv", design))]
    if len(aside := _set_aside(sample)):
        tables.append(ResultTable("Records set aside", aside, True, context.keep("set_aside.csv", aside)))
    if signs:
        title = "Found over what sound records would give, with 95% intervals"
        tables.append(ResultTable(title, frame, True, context.keep("quality.csv", frame)))
        notes.append(_METHOD)

    warnings = warnings_among(sample.notes)
    warnings += [Note.warning(_CHECKS[name].code, _in_words(name, signs[name])) for name in found]
    findings: list[str] = [_who(sample), *warnings]
    brief = list(findings)
    if clear := [_CHECKS[name].fault for name in signs if name not in found]:
        findings.append(f"There is no clear sign of {listed(clear).replace(' and ', ' or ')}.")
    figures = {name: _figure(_CHECKS[name], sign) for name, sign in signs.items()}
    headlines = []
    if signs:
        # What was not found is worth a line of the summary only if nothing was.
        text = sentences(brief if found else findings)
        headlines.append(Headline("quality", text, figures[found[0] if found else next(iter(signs))]))
    return Section(
        spec.title,
        findings=tuple(findings),
        tables=tuple(tables),
        figures=tuple(figures.values()),
        notes=(*warnings, *notes),
        headlines=tuple(headlines),
    )


def _judged(sign: Sign, sample: Sample) -> tuple[float, float, float, bool]:
    widened = np.exp(reach(sample, 1 - 0.05 / sign.tried) * sign.log_se)
    lower, upper = sign.ratio / widened, sign.ratio * widened
    return sign.ratio, lower, upper, bool(sign.ratio >= _SMALLEST_RATIO and lower > 1)


def _in_words(name: str, sign: Sign) -> str:
    sizes = {"excess": f"{sign.ratio - 1:.0%}", "too_common": f"{sign.ratio:.1f} times as common as expected"}
    return capitalised(_CHECKS[name].found.format(outside=sign.marked[0], **sizes)) + "."


def _figure(check: _Check, sign: Sign) -> Figure:
    options = {"x": check.x, "y": check.y, "marked": sign.marked}
    return Figure(check.title, "bars", sign.counts, options, f"{check.guide} Counts are weighted.")


def who_was_asked(sample: Sample) -> str:
    records = sample.records
    if records.layout.motherless:
        return f"{len(sample.women):,} births"
    married = all(coverage.ever_married for coverage in sample.coverage)
    ages = f" aged {sample.ages[0]}-{sample.ages[1]}" if sample.ages else ""
    if records.mothers_only:
        who = "mothers"
    elif married:
        who = "ever-married women"
    else:
        who = "women"
    return f"{len(sample.women):,} {who}{ages}"


def _who(sample: Sample) -> str:
    records, faults = sample.records, _faults(sample)
    text = f"The results rest on {who_was_asked(sample)}."
    if (surveys := len(sample.coverage)) > 1:
        text += f" They are pooled from {surveys} surveys, so the figures describe no one place and time."
    # A birth before marriage is no fault, and only the wait from marriage leaves it out.
    if faulty := faults["woman"][faults["from"] != "first birth interval"].nunique():
        text += f" Records set aside from some or all results, for gaps or faults: {faulty:,}."
    if "weight" not in records.layout.columns:
        lacking = "weights" if records.sampling.clustered else "weights or clusters"
        return f"{text} No {lacking} were found: if the survey had them, estimates and intervals may be off."
    if not records.sampling.clustered:
        return f"{text} No clusters were found: if the survey had them, the intervals are too narrow."
    return text


def _faults(sample: Sample) -> pd.DataFrame:
    """Those set aside from everything are in no subset, so they are listed for the whole file."""
    faults = sample.records.faults.to_frame()
    return faults[faults["woman"].isin(sample.women) | (faults["from"] == "everything")]


def _set_aside(sample: Sample) -> pd.DataFrame:
    return _faults(sample).groupby(["from", "reason"], sort=False).size().rename("records").reset_index()


def _design(sample: Sample) -> pd.DataFrame:
    records, weight = sample.records, sample.weight
    rows: dict[str, str] = {
        "Sample": who_was_asked(sample),
        "Design of the file": records.sampling.description,
    }
    if records.faults.has("children") and not records.layout.motherless:
        rows["Births reported"] = f"{np.nansum(records.children[sample.women]):,.0f}"
    if records.sampling.clustered:
        rows["Clusters in this sample"] = f"{len(pd.unique(records.sampling.cluster[sample.women])):,}"
    if np.ptp(weight):
        rows["Worth, at equal weights (Kish)"] = f"{weight.sum() ** 2 / (weight @ weight):,.0f}"
    return pd.DataFrame(rows.items(), columns=["item", "value"])
