import ast
import collections
import inspect
import pkgutil
import re

import dipgm_fast as dg
from dipgm_fast._solving.arguments import SolveArguments

from ..processes import ROOT

# A part may import only those before it.
LAYERS = [
    *("_version", "_checkout", "_base", "_machine", "_graph", "_rows", "_forms", "_smooth"),
    *("_sums", "_model", "_data", "_results"),
    *(
        "_communication",
        "_scaling",
        "_certificate",
        "_engine",
        "_tracing",
        "_newton",
        "_interior",
        "_dual",
        "_methods",
    ),
    *(
        "_solving",
        "_inference",
        "_comparison",
        "_estimating",
        "estimators",
        "mpi",
        "_cli",
        "_moved",
        "__init__",
        "__main__",
    ),
]
KERNEL_LAYERS = [
    "__init__",
    "compiler",
    "algebra",
    "runtime",
    "smooth",
    "scaling",
    "certificate",
    "prox",
    "network",
    "solvers",
    "lanes",
    "newton",
    "text",
]
SOURCES = [*(ROOT / "dipgm_fast").rglob("*.py"), *(ROOT / "kernels").rglob("*.py")]


def imported_by(file):
    """Absolute names, wherever in the file they are imported."""
    package = file.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            yield from (
                (*base, *filter(None, (node.module or "").split(".")), name.name)
                for name in node.names
            )
        elif isinstance(node, ast.Import):
            yield from (tuple(name.name.split(".")) for name in node.names)


def test_imports_point_down():
    for file in SOURCES:
        top, part = file.relative_to(ROOT).parts[:2]
        layers = LAYERS if top == "dipgm_fast" else KERNEL_LAYERS
        for name in imported_by(file):
            assert name[0] != top or layers.index(name[1]) <= layers.index(
                part.removesuffix(".py")
            ), (file, name)
            assert top != "kernels" or name[0] != "dipgm_fast", file
            assert part != "_model" or name[0] != "dipgm_kernels", file


def test_agents_talk_through_the_communicator_alone():
    """The binding may describe a graph to the kernels, and `mpi.py` names the
    default communicator.
    """
    between_processes = r"\.(send|receive|all_reduce|own_links|up_parent|down_parent|follow)\b"
    for file in (ROOT / "dipgm_fast").rglob("*.py"):
        part = file.relative_to(ROOT).parts[1]
        if part == "_communication":
            continue
        text = file.read_text(encoding="utf-8")
        for name in imported_by(file):
            assert name[0] != "mpi4py" or part == "mpi.py", file
            if name[:2] == ("dipgm_kernels", "network"):
                assert file.name in ("bound.py", "spectrum.py"), file
        # The pacer sends to a generator.
        assert file.name == "pacing.py" or not re.search(between_processes, text), file
        # Only an exchange may give a step the rows of neighbours.
        for call in (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Call)):
            if ast.unparse(call.func).endswith(("schedule.add", "schedule.add_in_strips")):
                assert len(call.args) <= 3 and not call.keywords, file


def test_solvers_leave_housekeeping_alone():
    """It is in no ledger, so nothing that decides about x may pass through it."""
    for part in ("_scaling", "_certificate", "_tracing", "_newton", "_methods"):
        for file in (ROOT / "dipgm_fast" / part).rglob("*.py"):
            text = file.read_text(encoding="utf-8")
            assert not re.search(r"processes\.(combine|total|largest|collect)\b", text), file


def test_the_certificate_imports_no_solver():
    """The order of the layers keeps it from the methods, and this from their kernels."""
    for file in (ROOT / "dipgm_fast" / "_certificate").rglob("*.py"):
        for name in imported_by(file):
            assert name[0] != "dipgm_kernels" or name[1] not in ("solvers", "newton"), file


def test_only_the_compiler_uses_numbas_internals():
    for file in SOURCES:
        if "compiler" not in file.parts:
            assert not re.search(
                r"llvmlite|numba\.core|extending|intrinsic", file.read_text(encoding="utf-8")
            ), file


def test_folders_are_small_packages():
    sizes = collections.Counter(file.parent for file in SOURCES)
    assert max(sizes.values()) <= 16
    assert [folder for folder in sizes if not (folder / "__init__.py").exists()] == []


def is_one_of_some_lanes(name):
    return re.fullmatch(r"[a-z_]+\d", name) is not None


def test_each_assignment_does_one_thing():
    """Swaps, which read what they write, and the lanes of an unrolled loop may share a line."""
    crowded = []
    for file in SOURCES:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if not (isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple)):
                continue
            targets = [ast.unparse(one) for one in getattr(node.targets[0], "elts", ())]
            read = {ast.unparse(one) for one in ast.walk(node.value)}
            if not (read.intersection(targets) or all(map(is_one_of_some_lanes, targets))):
                crowded.append(f"{file.name}:{node.lineno}")
    assert crowded == []


def test_few_private_names_are_reached_into():
    assert sum(file.read_text(encoding="utf-8").count("noqa: SLF001") for file in SOURCES) <= 10


def test_mpi_takes_the_arguments_and_defaults_of_solve():
    parameters = list(inspect.signature(dg.solve).parameters.values())[2:-1]
    defaults = {one.name: one.default for one in parameters}
    assert vars(SolveArguments.from_keywords(defaults)) == vars(SolveArguments())
    assert defaults.keys() == vars(SolveArguments()).keys() - {
        "options",
        "groundwork",
        "beta_factor",
        "spreads",
        "observer",
    }


def test_only_the_intended_names_are_public():
    modules = {
        module.name
        for module in pkgutil.iter_modules(dg.__path__)
        if not module.name.startswith("_")
    }
    assert modules == {"estimators", "mpi"}
    assert {name for name in vars(dg) if not name.startswith("_")} - modules == set(dg.__all__) - {
        "__version__"
    }
