"""Gives each of many fits its intervals, its test and its effects, for the command line and for analyses."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from fecund.analysis.effects import Effects
from fecund.estimation.fit import Fit, result_of
from fecund.estimation.inference.chi_square import MISFIT_CODES, ChiSquare, not_tested
from fecund.estimation.inference.summary import Summary, summary
from fecund.support.cores import in_workers
from fecund.support.errors import DataError
from fecund.support.notes import Note, distinct
from fecund.support.progress import progress_bar

Key = TypeVar("Key")

# Hundreds of quick fits go to the workers a few at a time, so that handing them over costs little.
_MOST_BATCHES = 50


@dataclass(frozen=True, eq=False)
class Examined:
    """``fit`` keeps the intervals that were worked out, so plots should be drawn from this one.

    ``notes`` are those of the fit and its table, with the reason if a test was wanted and not made.
    """

    fit: Fit
    summary: Summary
    test: ChiSquare | None
    effects: Effects | None
    notes: tuple[Note, ...]

    @property
    def test_notes(self) -> tuple[Note, ...]:
        return self.test.notes if self.test else ()

    @property
    def effect_notes(self) -> tuple[Note, ...]:
        return self.effects.notes if self.effects else ()


def examine(
    fits: Mapping[Key, Fit],
    *,
    min_expected: float | None,
    seed: int,
    level: float = 0.95,
    label: str,
    progress: bool,
) -> dict[Key, Examined]:
    """With ``min_expected`` None there is no chi-square test. ``label`` is what the progress shows."""
    every = list(fits.values())
    length = len(every) // _MOST_BATCHES + 1
    batches = [every[start : start + length] for start in range(0, len(every), length)]
    examined: list[Examined] = []
    with progress_bar(label, len(every), progress) as advance:
        for batch in in_workers(partial(_examine_batch, min_expected, seed, level), batches):
            examined += batch
            advance(len(batch))
    return dict(zip(fits, examined, strict=True))


def notes_of(fit: Fit) -> tuple[Note, ...]:
    return distinct([*fit.data.notes, *fit.notes])


def besides_misfit(notes: Iterable[Note]) -> list[Note]:
    """A test's notes without that on its misfit, for a section that words the misfit itself."""
    return [note for note in notes if note.code not in MISFIT_CODES]


def _examine_batch(min_expected: float | None, seed: int, level: float, fits: list[Fit]) -> list[Examined]:
    return [_examine(fit, min_expected, seed, level) for fit in fits]


def _examine(fit: Fit, min_expected: float | None, seed: int, level: float) -> Examined:
    test = None
    notes = notes_of(fit)
    if min_expected is not None:
        try:
            test = fit.chi_square(min_expected, seed=seed)
        except DataError as error:
            # One group that cannot be tested should not cost the others.
            notes += (not_tested(error),)
    return Examined(fit, summary(result_of(fit), level, with_test=False), test, Effects.of(fit, level), notes)
