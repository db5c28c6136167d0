"""The reference explains every public name, and every parameter of each."""

import ast
import dataclasses
import inspect
import re

import pytest

import dipgm_fast as dg
from dipgm_fast import estimators

from ..processes import ROOT

PUBLIC = {
    name: getattr(module, name)
    for module in (dg, estimators)
    for name in module.__all__
    if not name.startswith("_")
}
# Users are handed these, and never make one.
HANDED_OUT = (dg.Agents, dg.Ops, dg.Outcome)


def definition_of(thing):
    tree = ast.parse(inspect.getsource(inspect.getmodule(thing)))
    return next(node for node in tree.body if getattr(node, "name", "") == thing.__name__)


def named_in_args(docstring):
    entries = re.findall(r"(?m)^    ([\w, ]+):", (docstring or "").partition("Args:")[2])
    return {name for entry in entries for name in entry.split(", ")}


def described_fields(thing):
    if not (dataclasses.is_dataclass(thing) or hasattr(thing, "_fields")):
        return set()
    body = definition_of(thing).body
    return {
        field.target.id
        for field, following in zip(body, body[1:], strict=False)
        if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr)
    }


def callables_of(thing):
    if thing not in HANDED_OUT:
        yield thing
    if inspect.isclass(thing):
        for name, member in inspect.getmembers(thing, inspect.isroutine):
            is_ours = (getattr(member, "__module__", None) or "").startswith("dipgm_fast")
            if is_ours and not name.startswith("_"):
                yield member


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_explained(name):
    for one in callables_of(PUBLIC[name]):
        if inspect.isclass(one) and issubclass(one, Warning):
            continue
        given = {own for own in inspect.signature(one).parameters if not own.startswith("_")}
        explained = named_in_args(inspect.getdoc(one)) | described_fields(one) | {"self"}
        assert given - explained == set(), one.__qualname__


def test_every_parameter_for_mpi_is_explained():
    """Importing that module would start MPI, so its source is read."""
    tree = ast.parse((ROOT / "dipgm_fast" / "mpi.py").read_text(encoding="utf-8"))
    for node in tree.body:
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            given = {one.arg for one in ast.walk(node.args) if isinstance(one, ast.arg)}
            assert given <= named_in_args(ast.get_docstring(node)), node.name


def test_the_reference_lists_every_public_name_once():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = re.findall(r"(?m)^::: dipgm_fast\.(\w+)", page)
    assert listed[:2] == ["solve", "Problem"]
    assert sorted(listed) == sorted({*dg.__all__, "estimators", "mpi"} - {"__version__"})
