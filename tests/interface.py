"""The public interface as plain data: names, parameters and flags. Later releases are held to a
stored copy.
"""

import dataclasses
import inspect
import json

import dipgm_fast as dg
from dipgm_fast import estimators, mpi
from dipgm_fast._cli.parser import build_parser
from dipgm_fast._cli.terms import PENALTIES, TOPOLOGIES
from dipgm_fast._methods.registry import METHODS


def parameters(function):
    """Each as [name, kind, default]."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("dipgm_fast")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    for name in sorted(names):
        if name in ("__add__", "__radd__") or not (
            name.startswith("_") or name.endswith("_request")
        ):
            member = getattr(kind, name, None)
            yield name, parameters(member) if callable(member) else None


def python_names():
    for module in (dg, estimators, mpi):
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{module.__name__}.{name}"
            # Users are handed these, and never build them.
            is_built = callable(value) and name not in (
                "Agents",
                "Result",
                "Comparison",
                "Progress",
            )
            yield path, parameters(value) if is_built and not name.endswith("Warning") else None
            if inspect.isclass(value):
                yield from ((f"{path}.{member}", described) for member, described in members(value))


def actions(parser):
    return parser._actions  # noqa: SLF001


def flags():
    (commands,) = (action for action in actions(build_parser()) if isinstance(action.choices, dict))
    for command, parser in commands.choices.items():
        for position, action in enumerate(actions(parser)):
            for flag in action.option_strings or [f"<{action.dest}>"]:
                place = (
                    None
                    if action.option_strings
                    else sum(not a.option_strings for a in actions(parser)[:position])
                )
                takes = repr((action.nargs, action.default, action.const, action.required, place))
                yield (
                    f"dipgm {command} {flag}",
                    {"takes": takes, "choices": list(action.choices or ())},
                )


def describe():
    words = {"method": METHODS, "penalty": PENALTIES, "network": TOPOLOGIES}
    return {
        "python": dict(python_names()),
        "command": dict(flags()),
        "words": {kind: list(names) for kind, names in words.items()}
        | {"Progress": [field.name for field in dataclasses.fields(dg.Progress)]},
    }


def as_text(interface):
    """JSON with one entry to a line."""
    sections = (
        f'"{section}": {{\n'
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for section, entries in interface.items()
    )
    return "{\n" + ",\n".join(sections) + "\n}\n"
