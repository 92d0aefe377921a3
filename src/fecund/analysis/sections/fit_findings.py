"""What one table of fits found, in sentences: in full, in brief, and what is to be doubted."""

from collections.abc import Mapping

import pandas as pd

from fecund.analysis.context import ALL
from fecund.analysis.effects import Effects
from fecund.analysis.sections.fits import FitPlan
from fecund.analysis.wording import capitalised, describe_fit, verdict
from fecund.data.words import listed, shortened
from fecund.estimators.result import METHODS
from fecund.face.fit import Fit
from fecund.inference.chi_square import ChiSquare
from fecund.report.content import Doubt

Key = tuple[str, str]
# With more groups than this, findings count the groups instead of describing each.
FEW = 4


def main_method(plan: FitPlan) -> str:
    return "mle" if "mle" in plan.methods else plan.methods[-1]


def each_group(
    plan: FitPlan,
    fits: Mapping[Key, Fit],
    tests: Mapping[Key, ChiSquare],
    estimates: pd.DataFrame,
    effects: Mapping[Key, Effects],
) -> tuple[list[str], list[str]]:
    """In full, and in brief, where a rejection is left to the doubts."""
    findings, brief, method = [], [], main_method(plan)
    for group in plan.tables:
        fit, where = fits[group, method], "" if group == ALL else f"for {group}, "
        if not fit.converged:
            findings.append(capitalised(f"{where}{METHODS[method]} gives no usable estimate."))
            continue
        table = estimates[(estimates["group"] == group) & (estimates["method"] == method)]
        found = effects.get((group, method))
        described = found.finding() if found else describe_fit(fit, table.set_index("parameter"))
        text = capitalised(f"{where}under the model fitted by {METHODS[method]}, {described}.")
        tested = ""
        if (test := tests.get((group, method))) and test.pvalue is not None:
            tested = f" {verdict(test.pvalue)}"
        elif test:
            tested = " The table has too few classes to test the model."
        findings.append(text + tested)
        brief.append(text + tested * (not _rejects(test)))
    return findings, brief


def all_groups(
    plan: FitPlan, fits: Mapping[Key, Fit], tests: Mapping[Key, ChiSquare]
) -> tuple[list[str], list[str]]:
    """In full, and in brief, where failures are left to the doubts and the main method comes first."""
    findings, brief = [], dict[str, str]()
    for method in plan.methods:
        own = [fits[group, method] for group in plan.tables]
        fitted = f"The model was fitted to {len(own):,} tables by {METHODS[method]}."
        failed = sum(not fit.converged for fit in own)
        bounded = sum(fit.converged and bool(fit.at_boundary) for fit in own)
        ends = f" In {bounded:,}, a parameter lies at the end of its range." * bool(bounded)
        tested = f" {_rejections(method, tests)}".rstrip()
        findings.append(
            fitted + f" It has no usable estimate in {failed:,} of them." * bool(failed) + ends + tested
        )
        brief[method] = fitted + ends + tested
    return findings, [brief.pop(main_method(plan)), *brief.values()]


def _rejects(test: ChiSquare | None) -> bool:
    return test is not None and test.pvalue is not None and test.pvalue < 0.05


def _rejections(method: str, tests: Mapping[Key, ChiSquare]) -> str:
    own = [test for (_, m), test in tests.items() if m == method and test.pvalue is not None]
    return (
        f"The chi-square test rejects it at the 5% level in {sum(map(_rejects, own)):,} of the {len(own):,} "
        "tables that can be tested; a right model fails about 1 in 20."
    ) * bool(own)


def fit_doubts(plan: FitPlan, fits: Mapping[Key, Fit], tests: Mapping[Key, ChiSquare]) -> list[Doubt]:
    """A failure by any method, and a rejection by the method whose estimates the findings give."""
    doubts, main, few = [], main_method(plan), len(plan.tables) <= FEW

    def where(groups: list[str]) -> str:
        if not few:
            return f" in {len(groups):,} of the {len(plan.tables):,} tables"
        return f" for {listed(shortened(group, 60) for group in groups)}" * (groups != [ALL])

    for method in plan.methods:
        if failed := [group for group in plan.tables if not fits[group, method].converged]:
            doubts.append(
                Doubt("failed", capitalised(f"{METHODS[method]} gives no usable estimate{where(failed)}."))
            )
    if rejected := [group for group in plan.tables if _rejects(tests.get((group, main)))]:
        text = (
            f"The chi-square test rejects the model at the 5% level{where(rejected)}, so its estimates and "
            "intervals may mislead."
        )
        doubts.append(Doubt("rejected", text if few else _rejections(main, tests)))
    return doubts
