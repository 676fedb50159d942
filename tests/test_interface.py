"""Every call, default and flag of the last release is still there.

`data/interface.json` holds them as released. To renew it at a release, run this file.
"""

import enum
import inspect
import json
import re
import runpy
from pathlib import Path

import pytest
import typer.main

import jade_torch as jt
from jade_torch.cli import app

RELEASED = Path(__file__).parent / "data" / "interface.json"
# The upgrade page gives the reason for each.
NEW_DEFAULTS = {
    "Settings": {"first_stage", "slack", "factor_penalty"},
    "SceneRanges": {"snr_db"},
    "train": {"layers"},
    "jade train": {"--layers", "--snr"},
}


def parameters(function):
    """Each one's name, whether it may go by position, and its default."""
    found = inspect.signature(function).parameters.values()
    named = (p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return [[p.name, p.kind <= p.POSITIONAL_OR_KEYWORD, plain(p.default)] for p in named]


def plain(default):
    return (
        "required" if default is inspect.Parameter.empty else re.sub(" at 0x.*", "", str(default))
    )


def calls():
    hidden = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "conf.py"))
    hidden = hidden["autodoc_default_options"]["exclude-members"].split(", ")
    for name in jt.__all__:
        thing = getattr(jt, name)
        if isinstance(thing, enum.EnumMeta):
            yield name, [[member.name, True, str(member.value)] for member in thing]
        elif not (isinstance(thing, type) and issubclass(thing, Warning)):
            yield name, parameters(thing)
        for base in getattr(thing, "__mro__", ()):
            if base.__module__.startswith("jade_torch") and not issubclass(base, enum.Enum):
                yield from members(name, base, hidden)


def members(name, kind, hidden):
    for member, value in vars(kind).items():
        if member.startswith("_") or member in hidden:
            continue
        is_call = inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)
        if is_call or isinstance(value, property):
            yield f"{name}.{member}", parameters(getattr(kind, member)) if is_call else []


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        spellings = ((flag, p) for p in command.params for flag in (*p.opts, *p.secondary_opts))
        yield f"jade {name}", [[flag, False, plain(p.default)] for flag, p in spellings]


@pytest.fixture(scope="module")
def today():
    return dict([*calls(), *flags()])


def test_what_was_released_is_still_there(today):
    for name, released in json.loads(RELEASED.read_text("utf-8")).items():
        defaults = {parameter: default for parameter, _, default in today[name]}
        for parameter, _, default in released:
            is_free = default == "required" or parameter in NEW_DEFAULTS.get(name, ())
            assert defaults.pop(parameter) == default or is_free, (name, parameter)
        assert "required" not in defaults.values(), name
        before, now = (
            [p for p, by_place, _ in each if by_place] for each in (released, today[name])
        )
        assert now[: len(before)] == before, name


if __name__ == "__main__":
    lines = (
        f"{json.dumps(name)}: {json.dumps(each)}"
        for name, each in dict([*calls(), *flags()]).items()
    )
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
