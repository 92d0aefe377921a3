"""Sets the births that waiting times predict beside those that a survey found."""

from fecund.analysis.context import Context, FitRef
from fecund.analysis.couples import CouplesSpec, SterilitySpec
from fecund.report.content import Figure, ResultTable, Section
from fecund.studies.backtest import backtest
from fecund.studies.few_events import too_few_to_judge
from fecund.support.notes import Note
from fecund.support.wording import figure


class BacktestSpec(CouplesSpec):
    title: str = "Back-test of the waiting times"
    survey: str
    sterility: SterilitySpec | None = None


def backtest_section(spec: BacktestSpec, context: Context) -> Section:
    notes = context.warnings_on_fits(spec)
    sterility = spec.sterility.by_age(context, notes) if spec.sterility else None
    result = backtest(context.survey(spec.survey), spec.build(context), sterility=sterility)
    errors = result["error"].abs().sort_values()
    worst = result.loc[errors.index[-1]]
    finding = (
        f"In the back-test, the largest error in mothers' mean births is {figure(worst['error'], '+.1%')}, "
        f"at {worst.name} years since the first birth: {worst['predicted']:.2f} predicted and "
        f"{worst['observed']:.2f} observed (standard error {worst['se']:.2f})."
    )
    if worst.name in too_few_to_judge(result):
        finding += " Those mothers' births are too few, or too alike, to tell whether that is chance."
    elif abs(worst["predicted"] - worst["observed"]) < 2 * worst["se"]:
        finding += " That is within two standard errors, so it may be chance."
    if len(errors) > 1:
        finding += f" The next largest is {figure(result['error'][errors.index[-2]], '+.1%')}."
    if isinstance(spec.waiting, FitRef):
        text = "A fit tested on the women it was fitted to may do worse on others, or on the future."
        notes.append(Note("tested_on_own_data", text))
    frame = result.reset_index()
    title = "Mean births by years since the first birth"
    table = ResultTable(title, frame, True, context.keep("backtest.csv", frame))
    picture = Figure(title, "backtest", result)
    return Section(spec.title, (finding,), (table,), (picture,), (*notes, *result.attrs["notes"]))
