"""Which areas are estimated, and what each borrows from: its state, its neighbours and its covariates."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from fecund.areas.direct import Direct, numbered, which
from fecund.areas.from_table import column_of, has_column, names_in
from fecund.areas.maps.map import Map
from fecund.areas.maps.matching import Match, match_names, name_key, name_text
from fecund.areas.model import AreaModel, Effect
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError, suggest
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.support.wording import listed, some
from fecund.tables.covariates import as_covariates

# The work grows as the cube of the number of areas, and the memory as its square.
MOST_AREAS = 5000
_COLLINEAR = 1e-8

Neighbours: TypeAlias = Mapping[Hashable, Iterable[Hashable]] | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Layout:
    """``direct`` now has every area, and ``match`` and ``covariates`` an entry for each."""

    direct: Direct
    match: Match | None
    covariates: pd.DataFrame
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class _Listed:
    """The areas of a map or of a table of covariates."""

    where: str
    names: Sequence[Hashable]
    states: Sequence[Hashable] | None

    def find(self, names: Sequence[Hashable], states: Sequence[Hashable] | None) -> Match:
        try:
            return match_names(names, states, self.names, self.states, where=self.where)
        except DataError:
            sought, known = (some([str(name) for name in own]) for own in (names, self.names))
            raise DataError(
                f"None of the areas {sought} is among {self.where}, which are of {known}. Use the same "
                "names or codes in both."
            ) from None

    def rows_of(self, places: Map) -> Ints:
        """For each area of the map, or -1. The two may know the areas by different kinds of name."""
        try:
            return self.find(places.names, places.states).positions
        except DataError:
            return np.full(len(places), -1)


def lay_out(
    direct: Direct,
    places: Map | None,
    covariates: pd.DataFrame | None,
    columns: Sequence[str],
    by: str | None,
    within: str | None,
    adding: bool,
) -> Layout:
    """Finds the areas on the map and in the covariates, of which it keeps these ``columns``.

    Areas with no sample are those that only the map has, or without a map only the covariates. They are
    left out unless ``adding``.
    """
    notes: list[Note] = []
    source, match, on_map = None, None, None
    if places is not None:
        source = _Listed("the map", places.names, places.states)
        match = on_map = places.match(_names_for(direct, places.names), direct.states)
        notes += [*places.notes, *match.notes]
    # Without covariates, every area has the one row of a table with no columns.
    values, rows = pd.DataFrame(index=[0]), np.zeros(len(direct.areas), dtype=np.intp)
    if covariates is not None:
        table = _listed_in(covariates, by, within)
        found = _in_covariates(direct, table, places, on_map)
        values = pd.DataFrame({name: column_of(covariates, name, "covariates") for name in columns})
        values, rows = values.reindex(range(len(covariates))), found.positions
        source, match = source or table, match or found
    if source is not None and match is not None:
        spare, remarks = _spare(direct, source, match)
        more, is_described = 0 * spare, np.full(len(spare), adding)
        if covariates is not None:
            more = spare if places is None else table.rows_of(places)[spare]
            is_described &= (more >= 0) & ~np.isin(more, rows) & values.notna().all(axis=1).to_numpy()[more]
        if not is_described.all():
            names = some([str(source.names[at]) for at in spare[~is_described]])
            text = f"Areas of {source.where} with neither a sample nor covariates get no estimate: {names}."
            remarks.append(Note("areas_left_out", text))
        spare, rows, notes = spare[is_described], np.append(rows, more[is_described]), notes + remarks
        direct = direct.with_unsampled(*_named_as_data(direct, source, match.positions, spare))
        on_map = on_map and replace(on_map, positions=np.append(on_map.positions, spare))
    return Layout(direct, on_map, values.iloc[rows].reset_index(drop=True), (*notes,))


def _names_for(direct: Direct, known: Sequence[Hashable]) -> list[Hashable]:
    """A survey's codes stand in for its labels, where the other list has codes."""
    has_codes = all(name_key(name_text(name)).isdigit() for name in known)
    return direct.survey.codes if direct.survey and has_codes else direct.areas


def _listed_in(covariates: pd.DataFrame, by: str | None, within: str | None) -> _Listed:
    if has_column(covariates, by):
        names = column_of(covariates, by, "by")
    elif covariates.index.nlevels == 1 and (covariates.index.name or not _is_row_numbers(covariates.index)):
        names = covariates.index.to_series()
    else:
        raise DataError(f"The covariates do not name their areas. Give them a column or an index {by!r}.")
    # A survey's region and state are one column, which a census may call by either name.
    spellings = [within, "state", "region"] if within in ("state", "region") else [within]
    state = next((name for name in spellings if has_column(covariates, name)), None)
    states = None if state is None else names_in(column_of(covariates, state, "within"))
    return _Listed("the covariates", names_in(names), states)


def _is_row_numbers(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _in_covariates(direct: Direct, table: _Listed, places: Map | None, on_map: Match | None) -> Match:
    """By the area's own name, or else by the one that it has on the map."""
    found = table.find(_names_for(direct, table.names), direct.states)
    rows = found.positions.copy()
    if places is not None and on_map is not None and (rows < 0).any():
        by_map = np.append(table.rows_of(places), -1)[on_map.positions]
        rows = np.where((rows < 0) & ~np.isin(by_map, rows), by_map, rows)
    if (rows < 0).any():
        nearest = found.unmatched["nearest"][rows[found.positions < 0] < 0]
        labels = [label for label, row in zip(direct.labels, rows, strict=True) if row < 0]
        each = [
            f"{a}, nearest to {near}" if near else str(a) for a, near in zip(labels, nearest, strict=True)
        ]
        raise DataError(
            f"Of {len(rows):,} areas, {len(each):,} cannot be found in the covariates: {some(each, 8)}. Give "
            "each one row there, spelled as in the data, and with its state if its name is repeated."
        )
    return replace(found, positions=rows)


def _spare(direct: Direct, source: _Listed, match: Match) -> tuple[Ints, list[Note]]:
    """The positions of the areas that the data lack and can speak for."""
    matched = match.positions[match.positions >= 0]
    spare = np.setdiff1d(np.arange(len(source.names)), matched)
    kept = np.isin(spare, match.without_data(source.names))
    is_subset = direct.survey is not None and direct.survey.is_subset
    if len(spare) <= len(direct.areas) and not is_subset:
        return spare[kept], []
    # The data are of one part of the country, and say nothing of the rest.
    covered = set() if source.states is None else {source.states[at] for at in matched}
    is_covered = np.array([source.states is not None and source.states[at] in covered for at in spare])
    if is_covered.all():
        return spare[kept], []
    text = (
        f"The data are of only a part of {source.where}. The {(~is_covered).sum():,} areas that are not "
        "known to be in a state with data get no estimate."
    )
    return spare[kept & is_covered], [Note("areas_left_out", text)]


def _named_as_data(
    direct: Direct, source: _Listed, positions: Ints, spare: Ints
) -> tuple[list[Hashable], list[Hashable]]:
    """The names and states of the spare areas. A state that cannot be told is None."""
    states: list[Hashable] = [None] * len(spare)
    if source.states is not None and direct.states is not None:
        in_data = defaultdict(set)
        for state, position in zip(direct.states, positions, strict=True):
            if position >= 0:
                in_data[source.states[position]].add(state)
        choices = [in_data.get(source.states[at], {source.states[at]}) for at in spare]
        states = [next(iter(own)) if len(own) == 1 else None for own in choices]
    names, used = [], set(zip(direct.areas, direct.states or [None] * len(direct.areas), strict=True))
    for at, state in zip(spare, states, strict=True):
        name = source.names[at]
        if (name, state) in used:
            name = f"{name} ({source.states[at] if source.states else source.where})"
        used.add((name, state))
        names.append(name)
    return names, states


# --- The model's parts ---


def area_model(
    layout: Layout, places: Map | None, neighbours: Neighbours | None, formula: str | None
) -> tuple[AreaModel, list[str], list[Note]]:
    """The model, the names of its coefficients, and notes."""
    direct, sampled = layout.direct, layout.direct.sampled
    if len(sampled) > MOST_AREAS:
        raise DataError(
            f"There are {len(sampled):,} areas, and at most {MOST_AREAS:,} can be estimated together. Take "
            "larger areas, or some states at a time."
        )
    matrix, offset, names, notes = _regression(layout, formula)
    effects = [Effect("area", np.eye(len(sampled)), np.eye(len(sampled)))]
    if direct.states is not None:
        effects += _state_effect(direct.states, sampled, matrix, notes)
    if places is not None and layout.match is not None:
        area = np.full(len(places) + 1, -1)
        area[layout.match.positions] = np.arange(len(sampled))
        pairs = area[places.pairs]
        effects += _neighbour_effect(pairs[(pairs >= 0).all(axis=1)], direct, notes)
    elif neighbours is not None:
        effects += _neighbour_effect(_pairs(neighbours, direct.labels, notes), direct, notes)
    return (
        AreaModel.of(sampled, matrix, offset, effects, *direct.working(direct.pooled_level())),
        names,
        notes,
    )


def covariates_in(formula: str | None) -> list[str]:
    if formula is None:
        return []
    if not isinstance(formula, str):
        raise DataError(f"formula is text, such as '~ literacy', not a {type(formula).__name__}.")
    from fecund.estimation.formulas.formula import read_formula

    return read_formula(formula).covariates


def require_covariates(names: Iterable[str], known: Sequence[Hashable]) -> None:
    if missing := [name for name in names if name not in known]:
        remedy = (
            suggest(missing[0], known)
            if known
            else "Give a row for each area in " + option("covariates") + "."
        )
        raise DataError(f"No table has the column {missing[0]!r}. " + remedy)


def _regression(layout: Layout, formula: str | None) -> tuple[Floats, Floats, list[str], list[Note]]:
    sampled, labels = layout.direct.sampled, layout.direct.labels
    matrix, offset, names = np.ones((len(sampled), 1)), np.zeros(len(sampled)), ["Intercept"]
    notes: list[Note] = []
    if formula is not None:
        from fecund.estimation.formulas.formula import read_formula

        rows = layout.covariates[covariates_in(formula)]
        for name, column in rows.items():
            if column.isna().any():
                blank = which(labels, column.isna().to_numpy())
                raise DataError(f"Areas with no {name}: {blank}. Fill it in, or leave it out of the formula.")
        if len(rows.columns):
            rows, notes = as_covariates(rows, len(rows))
        made = read_formula(formula).columns(rows, {}, np.ones(len(rows)))
        matrix, offset, names = made.matrix.to_array(), made.offset, made.names
    if sampled.sum() < len(names) + 2:
        remedy = "Use fewer covariates." if len(names) > 1 else "Use their direct estimates."
        raise DataError(
            f"This needs at least {len(names) + 2} areas with data, and there are {sampled.sum()}. {remedy}"
        )
    triangle = np.linalg.qr(matrix[sampled], mode="r")
    if (repeats := np.abs(np.diag(triangle)) <= _COLLINEAR * np.linalg.norm(triangle, axis=0)).any():
        raise DataError(
            f"Among the areas with data, {listed(np.array(names)[repeats])} is constant or follows exactly "
            "from the formula's other terms, so its effect cannot be estimated. Remove it, or merge levels."
        )
    return matrix, offset, names, notes


def _state_effect(
    states: Sequence[Hashable], sampled: Bools, matrix: Floats, notes: list[Note]
) -> list[Effect]:
    """No effect, if its variance cannot be told from the regression or from that of areas."""
    state, distinct = numbered(states)
    unknown = state < 0
    state[unknown] = len(distinct) + np.arange(unknown.sum())
    member = np.eye(state.max() + 1)[state]
    basis = np.linalg.qr(matrix[sampled])[0]
    if member[sampled].sum(axis=0).max() == 1:
        reason = "no state has two areas with data"
    elif np.abs(member[sampled] - basis @ (basis.T @ member[sampled])).max() < _COLLINEAR:
        reason = "the data are of one state" if np.ptp(state[sampled]) == 0 else "the formula has one already"
    else:
        return [Effect.of("state", member)]
    notes.append(Note("no_state_effect", f"There is no random effect of the state, as {reason}."))
    return []


def _pairs(neighbours: Neighbours, labels: list[Hashable], notes: list[Note]) -> Ints:
    if isinstance(neighbours, Mapping) and all(map(pd.api.types.is_list_like, neighbours.values())):
        named = [(area, other) for area, others in neighbours.items() for other in others]
    elif isinstance(neighbours, pd.DataFrame) and neighbours.shape[1] == 2:
        named = list(neighbours.itertuples(index=False, name=None))
    else:
        raise DataError(
            "neighbours is a dict from each area to a list of its neighbours, or a DataFrame of two columns "
            "with a row for each pair."
        )
    if not named:
        return np.zeros((0, 2), dtype=np.intp)
    position, names = numbered([name for pair in named for name in pair])
    found = _Listed("the neighbours", names, None).find(labels, None).positions
    area = np.full(len(names) + 1, -1)
    area[found[found >= 0]] = np.flatnonzero(found >= 0)
    if (area[:-1] < 0).any():
        text = f"Neighbours that are no area of the data are passed over: {which(names, area[:-1] < 0)}."
        notes.append(Note("unknown_neighbours", text))
    pairs = area[position].reshape(-1, 2)
    return pairs[(pairs >= 0).all(axis=1)]


def _neighbour_effect(pairs: Ints, direct: Direct, notes: list[Note]) -> list[Effect]:
    """An intrinsic conditional autoregression, scaled to a typical variance of 1.

    It sums to 0 in each connected group, and the group with the greatest variance sets the scale. Each
    other group, down to a lone island, makes up its variance with a level that its areas share.
    """
    size = len(direct.areas)
    adjacent = np.zeros((size, size))
    adjacent[pairs[:, 0], pairs[:, 1]] = adjacent[pairs[:, 1], pairs[:, 0]] = 1
    np.fill_diagonal(adjacent, 0)
    if not adjacent[np.ix_(direct.sampled, direct.sampled)].any():
        text = "No two areas with data are neighbours, so none borrows from its neighbours."
        notes.append(Note.warning("no_neighbour_effect", text))
        return []
    if (alone := adjacent.sum(axis=1) == 0).any():
        text = f"Areas with no neighbour, which borrow from the rest alone: {which(direct.labels, alone)}."
        notes.append(Note("no_neighbour", text))
    groups, group = connected_components(adjacent, directed=False)
    root, typical = np.zeros((size, size)), np.zeros(groups)
    members = [np.flatnonzero(group == number) for number in range(groups)]
    for number, own in enumerate(members):
        if len(own) > 1:
            within = adjacent[np.ix_(own, own)]
            # The first area is held at 0, which makes the precision invertible, and the mean is taken off.
            precision = (np.diag(within.sum(axis=1)) - within)[1:, 1:]
            part = np.vstack([np.zeros(len(own) - 1), lapack.dtrtri(np.linalg.cholesky(precision).T)[0]])
            part -= part.mean(axis=0)
            root[np.ix_(own, own[1:])] = part
            typical[number] = np.exp(np.log((part**2).sum(axis=1)).mean())
    root /= np.sqrt(typical.max())
    for own, variance in zip(members, typical / typical.max(), strict=True):
        root[own, own[0]] = np.sqrt(1 - variance)
    return [Effect.of("neighbours", root)]
