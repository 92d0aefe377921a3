"""Declares options once for several commands, and parses their lists and pairs."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass
from typing import Any

import typer

from fecund.support.errors import DataError
from fecund.support.messages import flag


def option(panel: str, text: str, metavar: str | None = None, name: str | None = None) -> object:
    """An option in a section of the help. Naming a switch spares it a --no- twin."""
    names = [name] if name else []
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass argument as options, since it has no groups of its own."""
    parameters: list[inspect.Parameter] = []
    groups = {}
    for parameter in inspect.signature(command).parameters.values():
        if is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(parameter.annotation).parameters.values()  # type: ignore[arg-type]
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def expanded(**given: object) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in fields(group)})  # type: ignore[operator]
        command(**given)

    expanded.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def given(group: object) -> dict[str, Any]:
    """The options of a group that the user set, as keyword arguments."""
    return {name: v for name, v in vars(group).items() if v is not None and v is not False and v != []}


def refuse_unused(options: Iterable[str], why: str) -> None:
    if flags := [flag(name) for name in options]:
        raise DataError(f"{' and '.join(flags)} cannot be used {why}.")


def split_list(values: list[str] | None) -> list[str]:
    """The items of an option that may be repeated or hold commas."""
    return [item.strip() for value in values or [] for item in value.split(",") if item.strip()]


def split_pairs(name: str, values: list[str] | None, example: str) -> list[tuple[str, str]]:
    """The NAME=VALUE items of an option. A comma starts a new item only if a new NAME= follows.

    >>> split_pairs("prior", ["mu=Beta(5, beta=5),lam=Gamma(2, 1)"], "")
    [('mu', 'Beta(5, beta=5)'), ('lam', 'Gamma(2, 1)')]
    """
    pairs = []
    for value in values or []:
        for item in re.split(r",(?=[^,=()]+=)(?![^()]*\))", value):
            key, _, text = (part.strip() for part in item.partition("="))
            if not key or not text:
                raise DataError(f"{flag(name)} takes NAME=VALUE, as in {flag(name)} {example}, not {item!r}.")
            pairs.append((key, text))
    return pairs


def split_mapping(name: str, values: list[str] | None, example: str) -> dict[str, str]:
    pairs = split_pairs(name, values, example)
    if len(dict(pairs)) < len(pairs):
        raise DataError(f"{flag(name)} gives one name twice. Give each once.")
    return dict(pairs)


def whole_range(name: str, text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,4})\s*(?:[-–,:]\s*(\d{1,4})\s*)?", text)
    if match is None:
        raise DataError(f"{flag(name)} takes a whole number or a range such as 20-34, not {text!r}.")
    return int(match[1]), int(match[2] or match[1])
