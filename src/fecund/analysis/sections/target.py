"""The time that couples take to meet each of some stopping rules."""

from typing import Annotated

import pandas as pd
from pydantic import Field

from fecund.analysis.context import Context
from fecund.analysis.couples import CouplesSpec, GridSpec, RuleSpec
from fecund.models.family.building import plan_of
from fecund.report.content import ResultTable, Section
from fecund.support.errors import DataError
from fecund.support.notes import Note, distinct

_MEASURES = ("mean", "sd", "satisfied", "truncation_bias")


class TargetSpec(CouplesSpec):
    title: str = "Time to reach the desired family"
    rules: list[RuleSpec] = Field(default_factory=list)
    durations: list[Annotated[float, Field(gt=0)]] = Field(default=[float("inf")], min_length=1)
    grid: GridSpec = GridSpec()


def target_section(spec: TargetSpec, context: Context) -> Section:
    if spec.rules and "rule" in spec.model_fields_set:
        raise DataError("Give rule, or a list of rules, not both.")
    rows = []
    points = spec.grid.points()
    notes = context.warnings_on_fits(spec)
    for point in points:
        couples = spec.at_point(point).build(context)
        for building in [couples.with_rule(rule.build()) for rule in spec.rules] or [couples]:
            notes += building.notes
            for duration in dict.fromkeys(spec.durations):
                result = building.time_to_target(duration)
                notes += result.notes
                measures = {name: getattr(result, name) for name in _MEASURES}
                rows.append({"duration": duration, **point, "rule": plan_of(building).rule_label, **measures})
    frame = pd.DataFrame(rows).sort_values("duration", kind="stable", ignore_index=True)
    file = context.keep("time_to_target.csv", frame)
    tables, findings = [], []
    for duration, part in frame.groupby("duration"):
        unlimited = duration == float("inf")
        when = "With no limit of time" if unlimited else f"Within {duration:g} years of marriage"
        shown = part.drop(columns=["duration", "truncation_bias"] if unlimited else "duration")
        tables.append(
            ResultTable(f"{when}: years taken, and the share satisfied", shown, len(part) <= 40, file)
        )
        text = (
            f"{when}, the model has {_span(part['satisfied'], '.0%')} of couples meet their rule. "
            f"Those who do take {_span(part['mean'], '.1f')} years on average"
        )
        bias = f", which is {_span(part['truncation_bias'], '.1f')} years short of the mean with no limit"
        findings.append(f"{text}{'' if unlimited else bias}.")
    if len(points) > 1:
        notes.append(
            Note("grid_ranges", "The ranges in the findings span every rule and every point of the grid.")
        )
    brief = list(findings)
    if (cases := len(frame) // len(findings)) > 1:
        brief[0] += f" The ranges span the {cases:,} cases of rule and waiting time tried."
    if plan_of(couples).fits:
        notes.append(
            Note("at_estimates", "These times are at the fits' estimates, without their uncertainty.")
        )
    return Section(
        spec.title,
        tuple(findings),
        tuple(tables),
        notes=distinct(notes),
        brief=tuple(brief),
    )


def _span(values: pd.Series, style: str) -> str:
    return " to ".join(dict.fromkeys([format(values.min(), style), format(values.max(), style)]))
