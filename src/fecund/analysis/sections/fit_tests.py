"""Tests and profiles the point fits of all sections as one job, so that it can fill the machine's cores."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from fecund.analysis.context import Context
from fecund.analysis.sections.fits import FitPlan
from fecund.data.progress import progress_bar
from fecund.data.workers import in_workers
from fecund.face.fit import Fit, result_of


def examine_ahead(plans: Sequence[FitPlan], context: Context) -> None:
    """What fails here is left to its section, which meets the same fault and says where it lies."""
    wanted: list[tuple[FitPlan, tuple[str, str], Fit]] = []
    for plan in plans:
        with suppress(Exception):
            fits = {} if plan.spec.formulas else plan.point_fits(context)
            wanted += [(plan, key, fit) for key, fit in fits.items() if fit.converged]
    if not wanted:
        return
    will_sample = any("bayes" in plan.methods for plan in plans) and not context.store.may_reuse
    pieces = [(fit, plan.spec.min_expected if plan.spec.chi_square else None) for plan, _, fit in wanted]
    with progress_bar("Testing the fits", len(wanted), context.progress) as advance:
        examined = in_workers(
            partial(_examined, context.seed), pieces, _load_sampler if will_sample else None
        )
        for (test, limits, worked_out), (plan, key, fit) in zip(examined, wanted, strict=True):
            result_of(fit).profile_limits.update(limits)
            result_of(fit).worked_out.update(worked_out)
            if test is not None:
                plan.tests[key] = test
            advance(1)


def _examined(seed: int, piece: tuple[Fit, float | None]) -> tuple[Any, ...]:
    (fit, min_expected), test = piece, None
    with suppress(Exception):
        if fit.method == "mle":
            fit.conf_int()
        test = None if min_expected is None else fit.chi_square(min_expected, seed=seed)
    return test, result_of(fit).profile_limits, result_of(fit).worked_out


def _load_sampler() -> None:
    with suppress(Exception):
        import fecund.estimators.bayes.fitting  # noqa: F401
