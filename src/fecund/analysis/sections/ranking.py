"""Ranks several models of the same data."""

import pandas as pd
from pydantic import Field

from fecund.analysis.context import ALL, Context, FitRef, Method
from fecund.analysis.schema import Spec
from fecund.analysis.wording import capitalised, model_words
from fecund.report.content import Doubt, ResultTable, Section
from fecund.studies.comparison import rank_models
from fecund.support.errors import DataError
from fecund.support.wording import listed


class RankingSpec(Spec):
    title: str | None = None
    fits: list[str] = Field(min_length=2)
    method: Method = "mle"

    def groups(self, context: Context) -> list[str]:
        """The groups that every one of the fits has."""
        plans = [context.plan(name)[0] for name in self.fits]
        shared = [group for group in plans[0] if all(group in groups for groups in plans)]
        if not shared:
            raise DataError("These fits have no group in common. Rank fits of the same data.")
        for name in self.fits:
            context.locate(FitRef(fit=name, group=shared[0], method=self.method))
        return shared


def ranking_section(name: str, spec: RankingSpec, context: Context) -> Section:
    ranked = {fit: context.fitted[fit] for fit in spec.fits}
    models = {fit: model_words(fit, ranked) for fit in ranked}
    title = spec.title or capitalised(f"{ranked[spec.fits[0]].measure}: {len(models)} models compared")
    ranks, notes = {}, []
    for group in spec.groups(context):
        fits = {fit: context.fits[fit][group, spec.method] for fit in spec.fits}
        if failed := [fit for fit in fits if not fits[fit].converged]:
            notes.append(
                f"{group} is left out, for want of a usable fit of {listed(models[fit] for fit in failed)}."
            )
            continue
        ranks[group] = rank_models(fits)
        for note in ranks[group].attrs.get("notes", ()):
            # Such a note starts with the fit's name.
            fit = max((fit for fit in fits if note.startswith(fit)), key=len, default="")
            notes.append(capitalised(models.get(fit, "") + note.removeprefix(fit)))
    groups = len(spec.groups(context))
    lost = f"Groups left out of the ranking, for want of a usable fit: {groups - len(ranks):,} of {groups:,}."
    doubts = (Doubt("failed", lost),) * (len(ranks) < groups)
    if not ranks:
        return Section(title, notes=tuple(notes), doubts=doubts)
    frame = pd.concat(ranks, names=["group", "fit"]).reset_index()
    agreeing: dict[str, list[str]] = {}
    criteria = [column for column in ("delta_aic", "delta_bic", "delta_loo") if column in frame]
    for criterion in criteria:
        winners = frame.loc[frame.groupby("group")[criterion].idxmin()]
        agreeing.setdefault(_preferred(winners, models), []).append(criterion.removeprefix("delta_").upper())
    if len(agreeing) == 1 and len(models) == 2 and winners["fit"].nunique() == 1:
        best, other = sorted(models, key=lambda fit: fit != winners["fit"].iloc[0])
        models_said = {best: f"{models[best]} to {models[other]}"}
        agreeing = {_preferred(winners, models_said): names for names in agreeing.values()}
    finding = " ".join(
        f"{listed(names)} prefer{'s' * (len(names) == 1)} {best}." for best, names in agreeing.items()
    )
    findings = (finding, *_slight_leads(frame, criteria))
    notes.append("A ranking compares these models only, and does not show that the first fits the data.")
    file = context.keep("ranking.csv", frame.assign(ranking=name)[["ranking", *frame.columns]])
    shown = frame.drop(columns=["aic", "bic", "p_loo", *["group"] * (list(ranks) == [ALL])], errors="ignore")
    shown = shown.assign(fit=shown["fit"].map(models).str.removeprefix("the ")).rename(
        columns={"fit": "model"}
    )
    table = ResultTable("Models, best first", shown, len(frame) <= 20, file)
    said = tuple(dict.fromkeys(notes))
    return Section(title, findings, (table,), notes=said, brief=(" ".join(findings),), doubts=doubts)


def _slight_leads(frame: pd.DataFrame, criteria: list[str]) -> list[str]:
    """Where the runner-up is within 2 of the best or, for LOO, within two standard errors."""
    groups, slight = frame["group"].nunique(), []
    for criterion in criteria:
        loo = criterion == "delta_loo"
        # The best model is 0 from itself, so a second row within reach is a rival.
        close = (frame[criterion] <= (2 * frame["delta_loo_se"] if loo else 2)).groupby(frame["group"]).sum()
        if len(names := close.index[close > 1]):
            where = f" for {names[0]}" if len(names) == 1 else f" in {len(names)} of the {groups} groups"
            name, size = criterion.removeprefix("delta_").upper(), "two standard errors" if loo else "2"
            slight.append(f"by {name} (under {size}){where * (groups > 1)}")
    return [f"The lead is too small to settle the choice {listed(slight)}."] if slight else []


def _preferred(winners: pd.DataFrame, models: dict[str, str]) -> str:
    counts, groups = winners["fit"].value_counts(), len(winners)
    if len(counts) == 1:
        return models[counts.index[0]] + " in every group" * (groups > 1)
    if groups == 2:
        return listed(f"{models[row.fit]} for {row.group}" for row in winners.itertuples())
    (first, most), *others = counts.items()
    return listed(
        [f"{models[first]} in {most} of the {groups} groups", *(f"{models[fit]} in {n}" for fit, n in others)]
    )
