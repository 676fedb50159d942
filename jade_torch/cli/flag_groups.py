"""Lets a command take a whole group of flags as one parameter."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any

Command = Callable[..., None]


def with_flag_groups(before: dict[str, str] | None = None) -> Callable[[Command], Command]:
    """Show typer each dataclass parameter as its fields, and give the command the dataclass.

    `before` moves flags in the help, each to just above another.
    """

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters
        groups = {name: own[name].annotation for name in own if is_dataclass(own[name].annotation)}
        members = {name: inspect.signature(group).parameters for name, group in groups.items()}
        flags = [flag for name in own for flag in members.get(name, {name: own[name]}).values()]
        for moved, other in (before or {}).items():
            names = [flag.name for flag in flags]
            flags.insert(names.index(other), flags.pop(names.index(moved)))

        @wraps(command)
        def run(**given: Any) -> None:
            for name, group in groups.items():
                given[name] = group(**{member: given.pop(member) for member in members[name]})
            command(**given)

        shown = [flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags]
        run.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
        run.__annotations__ = {flag.name: flag.annotation for flag in shown}
        return run

    return decorate
