"""Multiplies out a formula's terms, and finds the parts of it that have no effect.

Formulaic reads the text into a tree, and says what each operator does. The tree is walked here, since
formulaic would take for ever over ``(a + b)^40``, and drops ``age^2`` without a word.
"""

import keyword
import re
import unicodedata
from typing import TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Operator, OrderedSet, Term, Token

from fecund.support.errors import DataError
from fecund.support.wording import shortened

Terms: TypeAlias = OrderedSet[Term]

_LONGEST_TEXT = 2000
_MOST_TERMS = 200
# The factors that may be handled in multiplying out one formula, which takes a fraction of a second.
_MOST_WORK = 300_000
_INTERCEPT = Term([Factor("1", eval_method="literal")])
_PRODUCTS = ("*", ":", "/", "in")
# These give several columns, which nobody means to square.
_SEVERAL_COLUMNS = re.compile(r"(C|bs|cr|poly)\(")
_TEXT_OR_NAME = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`(?P<name>[^`]*)`""")


def parse(text: str) -> tuple[list[Term], list[str]]:
    """The terms in the order of their columns, and what is to be said of each part that has no effect."""
    if len(text) > _LONGEST_TEXT:
        raise DataError(f"The formula {text[:60]!r}… is too long. Shorten it.")
    unquoted, parser = Unquoted(text.strip().removeprefix("~")), DefaultFormulaParser()
    expansion = _Expansion(text, unquoted)
    if not unquoted.text:
        raise expansion.misshapen()
    try:
        terms = expansion.terms_of(parser.get_ast(unquoted.text))
        if len(terms) > _MOST_TERMS:
            raise expansion.misshapen()
        # Formulaic checks the numbers among the terms.
        finished = ASTNode(Operator("", arity=0, precedence=0, to_terms=lambda: terms), [])
        parser.get_terms_from_ast(finished, context={})
    except DataError:
        raise
    except (RecursionError, MemoryError):
        raise DataError(f"The formula {text[:60]!r}… is nested too deeply. Shorten it.") from None
    except (FormulaicError, SyntaxError, ValueError) as error:
        cause = unquoted.restored(str(error).splitlines()[0].rstrip("."))
        raise DataError(
            f"Cannot read the formula {text!r}: {cause}. Write it as '~ age + education', with arithmetic "
            "inside I() and unusual names in `backticks`."
        ) from None
    if expansion.missed_intercept and _INTERCEPT in terms:
        expansion.idle.append(
            "a 0 or - 1 inside brackets has no effect. To have no intercept, start with 0 +."
        )
    return sorted(terms, key=lambda term: term.degree), list(dict.fromkeys(expansion.idle))


def quoted(name: str) -> str:
    """A covariate's name as it must be written inside a function."""
    # Python would respell some letters, such as µ.
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
    return name if is_plain else f"`{name}`"


class Unquoted:
    """Hides names in backticks from the parsers.

    ``text`` has a plain stand-in for each, and ``names`` the name behind each stand-in.
    """

    def __init__(self, text: str) -> None:
        self.names: dict[str, str] = {}
        self._stem = "_quoted_"
        while self._stem in text:
            self._stem += "_"
        self.text = _TEXT_OR_NAME.sub(self._stand_in, text).strip()

    def _stand_in(self, found: re.Match[str]) -> str:
        if found["name"] is None:
            return found[0]
        stand_in = f"{self._stem}{len(self.names)}"
        self.names[stand_in] = found["name"]
        return f" {stand_in} "

    def restored(self, text: str) -> str:
        """Any part of ``text``, with the names put back."""
        return re.sub(rf"{self._stem}\d+", lambda found: quoted(self.names[found[0]]), text)


class _Expansion:
    """One walk through a formula's tree."""

    def __init__(self, text: str, unquoted: Unquoted) -> None:
        self._text = text
        self._unquoted = unquoted
        self._work = 0
        self._kinds: dict[str, Factor.EvalMethod] = {}
        # The terms of each part of the tree that has been walked, unless something was said of it.
        self._found: dict[int, Terms] = {}
        self.idle: list[str] = []
        self.missed_intercept = False

    def misshapen(self) -> DataError:
        return DataError(
            f"Write the formula {self._text!r} as one ~ and up to {_MOST_TERMS} terms: '~ age + education'."
        )

    def terms_of(self, node: ASTNode | Token) -> Terms:
        idle_before = len(self.idle)
        if isinstance(node, Token):
            terms = OrderedSet([Term([self._factor(node)])])
        else:
            terms = self._applied(node, [self.terms_of(part) for part in node.args])
        if len(self.idle) == idle_before:
            self._found[id(node)] = terms
        return terms

    def _factor(self, token: Token) -> Factor:
        factor = token.to_factor()
        if (name := self._unquoted.names.get(factor.expr)) is None:
            factor.expr = self._unquoted.restored(factor.expr)
        elif name == "1":
            # Without its backticks it would be taken for the intercept.
            factor = Factor("`1`", eval_method="python")
        else:
            factor.expr = name
        if self._kinds.setdefault(factor.expr, factor.eval_method) is not factor.eval_method:
            raise DataError(
                f"In {self._text!r}, {factor.expr} is both a covariate's name and something to work out. "
                f"Write the covariate as I(`{factor.expr}`), or rename it."
            )
        return factor

    def _applied(self, node: ASTNode, sides: list[Terms]) -> Terms:
        symbol = node.operator.symbol
        if node.operator.structural and len(sides) > 1:
            raise self.misshapen()
        if not sides:
            raise ValueError("a dot does not stand for the other covariates, so name each of them")
        left, right = sides if len(sides) == 2 else (OrderedSet(), sides[0])
        if symbol in ("^", "**"):
            return self._power(node, left, right)
        if symbol in _PRODUCTS:
            if (symbol == "/" and not left) or (symbol == "in" and not right):
                raise ValueError(f"{self._source(node)} nests terms in nothing")
            if not (left and right):
                self.idle.append(f"one side of {self._source(node)} is left with no term. Correct it.")
            self._spend(len(left) * _size(right) + len(right) * _size(left))
            self._check_product(left, right)
        else:
            self._spend(len(left) + len(right))
        if symbol == "-":
            self._check_removal(left, right)
        if symbol == "+" and left:
            self._check_repeat(node, left, right)
        return node.operator.to_terms(*sides)

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _MOST_WORK:
            raise DataError(
                f"The formula {shortened(self._text, 80)!r} multiplies out to too many terms. Use fewer "
                f"interactions or a lower power, so that it has up to {_MOST_TERMS}."
            )

    def _source(self, node: ASTNode | Token) -> str:
        if isinstance(node, Token):
            return self._unquoted.restored(node.token)
        parts = [self._bracketed(part) for part in node.args]
        symbol = "%in%" if node.operator.symbol == "in" else node.operator.symbol
        return f" {symbol} ".join(parts) if len(parts) == 2 else symbol + parts[0]

    def _bracketed(self, node: ASTNode | Token) -> str:
        return self._source(node) if isinstance(node, Token) else f"({self._source(node)})"

    def _power(self, node: ASTNode, base: Terms, exponent: Terms) -> Terms:
        symbol, digits = node.operator.symbol, _text_of(exponent)
        if not (digits.isdecimal() and _is_number(exponent) and int(digits) > 0):
            raise ValueError(
                f"outside I(), {symbol} crosses terms and takes a whole number from 1, as in (a + b)^2. "
                "A power of a number is written I(age ** 0.5)"
            )
        terms = base
        for _ in range(int(digits) - 1):
            self._spend(len(terms) * _size(base) + len(base) * _size(terms))
            before, terms = terms, OrderedSet(term * other for term in terms for other in base)
            # Once neither the terms nor their order change, they never will.
            if [term.factors for term in terms] == [term.factors for term in before]:
                break
        crossed_nothing = all(term in base for term in terms if _covariates(term))
        if int(digits) > 1 and (crossed_nothing or len(_covariates(*base)) == 1):
            shown = self._bracketed(next(iter(node.args)))
            self.idle.append(
                f"the power in {shown}{symbol}{digits} has no effect, since outside I() it only crosses "
                f"different terms.{_power_remedy(_covariates(*base), shown, digits)}"
            )
        return terms

    def _check_product(self, left: Terms, right: Terms) -> None:
        """A lone term crossed with one that holds it. In (a + b) * (a + c), the overlap is taken as meant."""
        for lone, others in ((left, right), (right, left)):
            own = _covariates(*lone)
            if len(lone) == 1 and own and any(set(own) <= set(other.factors) for other in others):
                self.idle.append(
                    f"crossing {_text_of(lone)} with itself has no effect, and gives no square."
                    f"{_power_remedy(own, _text_of(lone), '2')}"
                )
                return

    def _check_removal(self, present: Terms, removed: Terms) -> None:
        for term in removed:
            if term in present:
                continue
            if term == _INTERCEPT:
                self.missed_intercept = True
                continue
            shown = _text_of(OrderedSet([term]))
            if offset := re.fullmatch(r"offset\((.*)\)", shown):
                remedy = f"To subtract an offset, write + offset(-({offset[1]}))."
            else:
                remedy = "Check its spelling and its place. To subtract numbers, use I(), as in I(age - 30)."
            self.idle.append(
                f"- {shown} has no effect, since no such term comes before it to remove. {remedy}"
            )

    def _check_repeat(self, node: ASTNode, present: Terms, added: Terms) -> None:
        """The same thing written twice in one sum. Main effects written out beside a * b are usual."""
        rest, latest = node.args
        if not (id(latest) in self._found and _covariates(*added) and added <= present):
            return
        earlier = []
        while isinstance(rest, ASTNode) and rest.operator.symbol in ("+", "-") and rest.operator.arity == 2:
            rest, last = rest.args
            earlier.append(last)
        if any(self._found.get(id(part)) == added for part in (*earlier, rest)):
            self.idle.append(f"{_text_of(added)} is written twice, and the second has no effect. Remove it.")


def _size(terms: Terms) -> int:
    return sum(len(term.factors) for term in terms)


def _covariates(*terms: Term) -> list[Factor]:
    """The distinct factors that are not plain numbers."""
    factors = dict.fromkeys(factor for term in terms for factor in term.factors)
    return [factor for factor in factors if factor.eval_method is not Factor.EvalMethod.LITERAL]


def _is_number(terms: Terms) -> bool:
    return _size(terms) == 1 and not _covariates(*terms)


def _spelt(factor: Factor) -> str:
    return quoted(factor.expr) if factor.eval_method is Factor.EvalMethod.LOOKUP else factor.expr


def _text_of(terms: Terms) -> str:
    return " + ".join(":".join(map(_spelt, term.factors)) for term in terms)


def _power_remedy(factors: list[Factor], base: str, power: str) -> str:
    if len(factors) != 1 or _SEVERAL_COLUMNS.match(factors[0].expr):
        return " Leave it out."
    return f" For the power of a number, write I({base} ** {power})."
