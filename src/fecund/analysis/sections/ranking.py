"""Ranks several models of the same data."""

import pandas as pd
from pydantic import Field

from fecund.analysis.context import ALL, Context, FitRef, Method
from fecund.analysis.examination import besides_misfit
from fecund.analysis.fit_names import model_words
from fecund.analysis.schema import Spec
from fecund.analysis.wording import capitalised
from fecund.estimation.inference.misfit import in_percent
from fecund.report.content import ResultTable, Section
from fecund.studies.comparison import rank_models
from fecund.support.errors import DataError
from fecund.support.notes import Note, distinct
from fecund.support.wording import listed

_ONLY_THESE = Note(
    "ranking_is_relative",
    "A ranking compares these models only, and does not show that the first fits the data.",
)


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
    groups = spec.groups(context)
    ranks = {}
    notes = []
    for group in groups:
        fits = {fit: context.fits[fit][group, spec.method] for fit in spec.fits}
        if failed := [models[fit] for fit in fits if not fits[fit].converged]:
            text = f"{group} is left out, for want of a usable fit of {listed(failed)}."
            notes.append(Note("group_not_ranked", text))
            continue
        # The ranking's notes name each fit as it is named here, so it gets the words that a reader knows.
        names = {capitalised(models[fit]): fit for fit in fits}
        ranking = rank_models({words: fits[fit] for words, fit in names.items()}, seed=context.seed)
        # The fits' own sections give their misfits.
        notes += besides_misfit(ranking.attrs["notes"])
        ranks[group] = ranking.rename(index=names)
    if lost := len(groups) - len(ranks):
        text = f"Groups left out of the ranking, for want of a usable fit: {lost:,} of {len(groups):,}."
        notes.insert(0, Note.warning("failed_fit", text))
    if not ranks:
        return Section(title, notes=tuple(notes))
    frame = pd.concat(ranks, names=["group", "fit"]).reset_index()
    criteria = [column for column in ("delta_aic", "delta_bic", "delta_loo") if column in frame]
    findings = (_preferences(frame, criteria, models), *_slight_leads(frame, criteria))
    file = context.keep_under("ranking.csv", frame, ranking=name)
    shown = frame.drop(
        columns=[
            "aic",
            "bic",
            "p_loo",
            "chi_square",
            "df",
            "misplaced_lower",
            "misplaced_upper",
            "misplaced_classes",
        ],
        errors="ignore",
    ).rename(columns={"fit": "model"})
    shown["model"] = shown["model"].map(models).str.removeprefix("the ")
    if list(ranks) == [ALL]:
        shown = shown.drop(columns="group")
    table = ResultTable("Models, best first", in_percent(shown), len(frame) <= 20, file)
    return Section(
        title, findings, (table,), notes=distinct([*notes, _ONLY_THESE]), brief=(" ".join(findings),)
    )


def _preferences(frame: pd.DataFrame, criteria: list[str], models: dict[str, str]) -> str:
    """What each criterion prefers. Those that agree share a sentence."""
    winners = {criterion: frame.loc[frame.groupby("group")[criterion].idxmin()] for criterion in criteria}
    best = {fit for rows in winners.values() for fit in rows["fit"]}
    if len(best) == 1 and len(models) == 2:
        (winner,) = best
        (loser,) = models.keys() - best
        models = {winner: f"{models[winner]} to {models[loser]}"}
    agreeing: dict[str, list[str]] = {}
    for criterion, rows in winners.items():
        agreeing.setdefault(_preferred(rows, models), []).append(criterion.removeprefix("delta_").upper())
    return " ".join(
        f"{listed(names)} {'prefers' if len(names) == 1 else 'prefer'} {choice}."
        for choice, names in agreeing.items()
    )


def _slight_leads(frame: pd.DataFrame, criteria: list[str]) -> list[str]:
    """Where the runner-up is within 2 of the best or, for LOO, within two standard errors."""
    groups = frame["group"].nunique()
    slight = []
    for criterion in criteria:
        is_loo = criterion == "delta_loo"
        is_close = frame[criterion] <= (2 * frame["delta_loo_se"] if is_loo else 2)
        # The best model is 0 from itself, so a second row within reach is a rival.
        close = is_close.groupby(frame["group"]).sum()
        names = close.index[close > 1]
        if names.empty:
            continue
        text = (
            f"by {criterion.removeprefix('delta_').upper()} (under {'two standard errors' if is_loo else 2})"
        )
        if groups > 1:
            text += f" for {names[0]}" if len(names) == 1 else f" in {len(names)} of the {groups} groups"
        slight.append(text)
    return [f"The lead is too small to settle the choice {listed(slight)}."] if slight else []


def _preferred(winners: pd.DataFrame, models: dict[str, str]) -> str:
    counts, groups = winners["fit"].value_counts(), len(winners)
    if len(counts) == 1:
        winner = models[counts.index[0]]
        return f"{winner} in every group" if groups > 1 else winner
    if groups == 2:
        return listed(f"{models[row.fit]} for {row.group}" for row in winners.itertuples())
    (first, most), *others = counts.items()
    return listed(
        [f"{models[first]} in {most} of the {groups} groups", *(f"{models[fit]} in {n}" for fit, n in others)]
    )
