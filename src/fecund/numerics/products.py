"""Derivatives of Σ weight × log(sum of products), in a few matrix products.

Jets take any formula, at a dozen NumPy calls for each operation in it. Where a formula has this one shape,
its gradient and Hessian take about twenty calls in all.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from fecund.support.arrays import Bools, Floats

# The names of the variables that are multiplied together: none, one, or two different ones.
Monomial = tuple[str, ...]

# Terms of both signs may cancel to this share of their size, which leaves twelve digits.
_MOST_CANCELLATION = 3e4
# Where a series is cut off, its last term counts as an error and no longer as 1e-17 of one.
_CUT_OFF = 1e17
# Rows are worked out in blocks of about this many numbers, which fit in the processor's cache.
_BLOCK = 30_000


class Exponent(NamedTuple):
    """The log of one factor that is no polynomial, and its ``powers`` in the products.

    ``function(values)`` gives it under the key (), and each derivative under the names that it is taken in.
    """

    function: Callable[[Mapping[str, Any]], Mapping[tuple[str, ...], Any]]
    powers: Floats


@dataclass(frozen=True)
class Products:
    """Product k is exp(log_scale[k]) × Π factor[j] ** powers[j, k], and sum c is Σ product[k] × sums[k, c].

    ``coefficients`` has a row for each of the ``monomials``, and a column for each factor. Without ``sums``,
    each product stands alone. ``last_term`` is the product at which an endless series is cut off. With
    ``ratios``, result i is Π sum[c] ** ratios[i, c].
    """

    monomials: tuple[Monomial, ...]
    coefficients: Floats
    powers: Floats
    log_scale: Floats
    sums: Floats | None = None
    exponent: Exponent | None = None
    last_term: int | None = None
    ratios: Floats | None = None

    def times(self, factor: Mapping[Monomial, float], powers: Any) -> "Products":
        """With one more factor, to these powers."""
        monomials = tuple(dict.fromkeys([*self.monomials, *factor]))
        coefficients = np.zeros((len(monomials), len(self.powers) + 1))
        coefficients[: len(self.monomials), :-1] = self.coefficients
        coefficients[:, -1] = [factor.get(monomial, 0) for monomial in monomials]
        return replace(
            self, monomials=monomials, coefficients=coefficients, powers=np.vstack([self.powers, powers])
        )

    def plus_one(self, sums: Floats) -> "Products":
        """With one more product, so far of no factor, which adds so much to each sum."""
        assert self.sums is not None
        exponent = self.exponent and Exponent(self.exponent.function, np.append(self.exponent.powers, 0))
        return replace(
            self,
            powers=np.column_stack([self.powers, np.zeros(len(self.powers))]),
            log_scale=np.append(self.log_scale, 0),
            sums=np.vstack([self.sums, sums]),
            exponent=exponent,
        )


@lru_cache(maxsize=64)
def _forms(
    monomials: tuple[Monomial, ...], free: tuple[str, ...], held: tuple[tuple[str, float], ...]
) -> Floats:
    """Each monomial, on the last axis, as y′ form y / 2, where y is 1 and then the free variables."""
    forms, known = np.zeros((1 + len(free), 1 + len(free), len(monomials))), dict(held)
    for column, monomial in enumerate(monomials):
        *_, i, j = 0, 0, *(1 + free.index(name) for name in monomial if name in free)
        forms[i, j, column] = math.prod(known.get(name, 1) for name in monomial)
    return forms + forms.swapaxes(0, 1)


def _product(stack: Floats, matrix: Floats) -> Floats:
    """One large matrix product is quicker than a stack of small ones."""
    return stack.reshape(-1, len(matrix)).dot(matrix).reshape(len(stack), -1, matrix.shape[1])


class WeightedLogs:
    """Σ weight × log(result) of some ``Products``, as a function of the ``free`` variables."""

    def __init__(self, products: Products, free: Sequence[str], held: Mapping[str, float]) -> None:
        self._products, self._held = products, held
        self._columns = {name: column for column, name in enumerate(free)}
        size, factors = len(free), len(products.powers)
        form = _forms(products.monomials, tuple(free), tuple(held.items())) @ products.coefficients
        self._form, self._second = form.reshape(1 + size, -1), form[1:, 1:].reshape(-1, factors).T
        self._rows = max(_BLOCK // self._form.shape[1], 1)
        self._powers = products.powers
        if products.sums is None:
            return
        self._errors = np.abs(products.sums) + 1e-200
        if products.last_term is not None:
            self._errors[products.last_term] *= _CUT_OFF
        if products.exponent:
            self._powers = np.vstack([products.powers, products.exponent.powers])
        # No product curves in a mixing share. Rounding must not say otherwise where a factor is nearly 0.
        uses = form[1:].any(axis=1) @ (np.abs(products.powers) - np.minimum(products.powers, 0))
        straight = uses.max(axis=1) <= 1
        for key in (
            products.exponent.function(dict.fromkeys([*free, *held], np.ones(1))) if products.exponent else ()
        ):
            straight[[self._columns[name] for name in key if name in self._columns]] = False
        self._curved = 1 - np.diag(straight)

    def each(self, x: Floats) -> tuple[Floats, Bools]:
        """The log of every result at each row of ``x``, and whether all of a row's are accurate."""
        found, accurate = self._in_blocks(partial(self._each, 1), x)
        return found[:, 0], accurate

    def slopes(self, x: Floats) -> tuple[Floats, Bools]:
        """Likewise the gradients of those logs, as (rows, results, variables)."""
        found, accurate = self._in_blocks(partial(self._each, None), x)
        return found[:, 1:].mT, accurate

    def derivatives(self, x: Floats, weights: Floats) -> Sequence[Any]:
        """The total, its gradient and its Hessian at each row of ``x``, and whether they are accurate."""
        if self._products.ratios is not None:
            weights = weights @ self._products.ratios
        return self._in_blocks(
            self._of_products if self._products.sums is None else self._of_sums, x, weights
        )

    def _in_blocks(self, function: Callable[..., Sequence[Any]], x: Floats, *others: Floats) -> Sequence[Any]:
        if len(x) <= self._rows:
            return function(x, *others)
        cuts = (slice(start, start + self._rows) for start in range(0, len(x), self._rows))
        blocks = [function(x[cut], *(other[cut] for other in others)) for cut in cuts]
        return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]

    def _factors(self, x: Floats) -> tuple[Floats, Floats]:
        """Each factor, and its log with that log's gradient below it."""
        rows, size = x.shape
        y = np.empty((rows, 1 + size))
        y[:, 0], y[:, 1:] = 1, x
        logs = y.dot(self._form).reshape(rows, 1 + size, -1)
        y *= 0.5
        factors = y[:, None] @ logs
        logs /= factors
        np.log(factors, out=logs[:, :1])
        return factors, logs

    def _each(self, depth: int | None, x: Floats) -> tuple[Floats, Bools]:
        products, logs = self._products, self._factors(x)[1]
        if products.exponent:
            logs = np.concatenate([logs, self._exponent(x, products.exponent)[0]], axis=2)
        logs = _product(logs[:, :depth], self._powers)
        logs[:, 0] += products.log_scale
        accurate = np.isfinite(logs[:, 0])
        if products.sums is not None:
            terms = np.exp(logs[:, 0])
            logs[:, 0] = 1
            sums = _product(logs * terms[:, None], products.sums)
            accurate = np.maximum(terms.dot(self._errors), 1e-280) < _MOST_CANCELLATION * sums[:, 0]
            logs = sums / sums[:, :1]
            logs[:, 0] = np.log(sums[:, 0])
        return logs if products.ratios is None else _product(logs, products.ratios.T), np.asarray(
            accurate.all(axis=1)
        )

    def _of_products(self, x: Floats, weights: Floats) -> tuple[Floats, Floats, Floats, Bools]:
        factors, logs = self._factors(x)
        counted = weights.dot(self._powers.T)[:, None]
        first = np.vecdot(logs, counted)
        value = first[:, 0] + weights.dot(self._products.log_scale)
        return value, first[:, 1:], self._from_factors(logs, factors, counted), np.isfinite(value)

    def _from_factors(self, logs: Floats, factors: Floats, counted: Floats) -> Floats:
        """The Hessian of Σ counted × log(factor)."""
        slopes = logs[:, 1:]
        outer = (slopes * counted) @ slopes.mT
        return (counted / factors)[:, 0].dot(self._second).reshape(outer.shape) - outer

    def _of_sums(self, x: Floats, weights: Floats) -> tuple[Floats, Floats, Floats, Bools]:
        products, (factors, logs) = self._products, self._factors(x)
        assert products.sums is not None
        every, second, last = logs, None, logs.shape[2]
        if products.exponent:
            first, second = self._exponent(x, products.exponent)
            every = np.concatenate([logs, first], axis=2)
        relative = _product(every, self._powers)
        terms = np.exp(relative[:, 0] + products.log_scale)
        relative[:, 0] = 1
        slopes = relative * terms[:, None]
        sums = _product(slopes, products.sums)
        total = np.where(weights, sums[:, 0], 1.0)
        pull = weights / total
        of_terms = pull.dot(products.sums.T)
        counted = (of_terms * terms).dot(self._powers.T)[:, None]
        outer = (slopes * of_terms[:, None]) @ relative.mT
        hessian = outer[:, 1:, 1:] + self._from_factors(logs, factors, counted[:, :, :last])
        if second is not None:
            hessian += second * counted[:, :, last:]
        moves = sums[:, 1:]
        hessian = hessian * self._curved - (moves * (pull / total)[:, None]) @ moves.mT
        value = np.vecdot(weights, np.log(total))
        # Adding the value passes on a NaN or an infinity in it.
        error = np.vecdot(terms.dot(self._errors), np.abs(pull)) - value
        return value, outer[:, 0, 1:], hessian, error < _MOST_CANCELLATION

    def _exponent(self, x: Floats, exponent: Exponent) -> tuple[Floats, Floats]:
        """Its value beside its gradient, and its Hessian."""
        rows, size = x.shape
        first, second = np.zeros((rows, 1 + size)), np.zeros((rows, size, size))
        values = {**self._held, **{name: x[:, column] for name, column in self._columns.items()}}
        for names, part in exponent.function(values).items():
            match [self._columns.get(name) for name in names]:
                case []:
                    first[:, 0] = part
                case [int(i)]:
                    first[:, 1 + i] = part
                case [int(i), int(j)]:
                    second[:, i, j] = second[:, j, i] = part
        return first[:, :, None], second
