"""The experiments of the D-iPGM paper's Section IV, with its own settings."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from .._base.checks import Array
from .._data import archive
from .._data.loading import load_data
from .._data.partition import partition
from .._engine.inner import SCHEDULES, Inner
from .._model.losses import LeastSquares, Logistic, Loss
from .._model.network import Network, graph_of
from .._model.penalties.groups import L2Norm
from .._model.penalties.linear import GeneralizedLasso
from .._model.penalties.separable import L1
from .._model.problem import Problem
from .._results import formats, plots
from .._results.result import Result
from .reference import reference_solution
from .runs import solve_quietly

SOURCE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/"
_SHAPES = {"a9a": (32550, 123), "covtype": (55500, 54), "ijcnn1": (49950, 22)}
_LONG_NAMES = {"covtype": ("covtype.libsvm.binary.scale",), "ijcnn1": ("ijcnn1.tr",)}
_LOSSES: dict[str, Loss] = {"linear": LeastSquares(), "logistic": Logistic()}
PARTS = ("figure1", "figure2", "figure3", "table-linear", "table-logistic")
# These are the paper's settings.
_AGENTS = 50
_WEIGHT = 0.01
_D_ROWS = 10
_TOL = 1e-5
_FIGURE_TOL = 1e-8
# The slowest runs that converge at all do so within these rounds.
_FIGURE_ROUNDS = 2000
_TABLE_ROUNDS = 12_000
# A shorter optimum than this is 0 but for the solver's error. D is then halved until it is not.
_LEAST_OPTIMUM = 1e-9
_MOST_HALVINGS = 20


def find_files(folder: Path) -> dict[str, Path]:
    found = {}
    for name in _SHAPES:
        stems = (name, *_LONG_NAMES.get(name, ()))
        for stem, ending in itertools.product(stems, (".txt", ".xz", ".gz", ".bz2", "")):
            if (file := folder / (stem + ending)).is_file():
                found[name] = file
    if missing := [name for name in _SHAPES if name not in found]:
        raise ValueError(
            f"{folder} lacks {', '.join(missing)} (plain or .bz2); they are published at {SOURCE}"
        )
    return found


@dataclasses.dataclass
class _Case:
    data: str
    loss: str
    problem: Problem
    network: Network
    lipschitz: Array
    """The paper takes the least-squares constants for both losses."""

    def runner(self, penalty: Any) -> Callable[..., Result]:
        problem = self.problem.with_penalty(penalty)
        return functools.partial(
            solve_quietly, problem, self.network, x_ref=reference_solution(problem)
        )

    @property
    def title(self) -> str:
        return f"{self.data}, {self.loss}"


def _cases(files: dict[str, Path], seed: int) -> list[_Case]:
    cases = []
    network = Network.random(_AGENTS, 0.1, seed)
    for name, (n_rows, n_features) in _SHAPES.items():
        X, y = load_data(files[name], n_features=n_features)
        rows = np.random.default_rng(seed).permutation(len(y))[:n_rows]
        shards = partition(X[rows], np.where(y[rows] == y.max(), 1.0, -1.0), _AGENTS, seed)
        problems = {label: Problem(shards, loss, l2=1.0) for label, loss in _LOSSES.items()}
        cases += [
            _Case(name, label, problem, network, problems["linear"].lipschitz)
            for label, problem in problems.items()
        ]
    return cases


def _primal_step_runs(case: _Case) -> dict[str, Result]:
    run = case.runner(L2Norm(_WEIGHT))
    return {
        f"{method}, τ = {factor}/L": run(
            method, tau=factor / case.lipschitz.max(), tol=_FIGURE_TOL, max_iter=_FIGURE_ROUNDS
        )
        for method in ("dipgm", "nids", "pg-extra")
        for factor in (1, 1.4, 1.95)
    }


def _dual_step_runs(case: _Case) -> dict[str, Result]:
    run = case.runner(L1(_WEIGHT))
    tau = 1.99 / case.lipschitz
    products = {
        "0.9999/σ": 0.9999 / graph_of(case.network).spectrum.highest,
        "1/2": 1 / 2,
        "1/4": 1 / 4,
        "1/8": 1 / 8,
    }
    return {
        f"τβ = {label}": run(
            "dipgm", tau=tau, beta=product / tau.max(), tol=_FIGURE_TOL, max_iter=_FIGURE_ROUNDS
        )
        for label, product in products.items()
    }


def _inexact_runs(
    case: _Case, distinct: bool, seed: int, say: Callable[[str], None]
) -> dict[str, Result]:
    D = np.random.default_rng(seed).standard_normal((_AGENTS, _D_ROWS, case.problem.n_features))
    for scale in 0.5 ** np.arange(_MOST_HALVINGS):
        penalties = [
            GeneralizedLasso(scale * D[agent if distinct else 0], _WEIGHT)
            for agent in range(_AGENTS)
        ]
        optimum = reference_solution(case.problem.with_penalty(penalties))
        if np.linalg.norm(optimum) > _LEAST_OPTIMUM:
            break
        say(
            f"  the optimum is 0 with D scaled by {scale:g}, so there is no relative error;"
            " halving D"
        )
    tau = 1 / case.lipschitz.max()
    run = functools.partial(
        case.runner(penalties), tau=tau, beta=0.5 / tau, tol=_TOL, max_iter=_TABLE_ROUNDS
    )
    run("dipgm", inner="cv", max_iter=2, n_threads=2)
    runs = {method: run(method, inner=Inner("1e-10", "cv")) for method in ("pg-extra", "nids")}
    return runs | {
        f"dipgm, ε = {name}": run("dipgm", inner=Inner(name, "cv")) for name in SCHEDULES
    }


def _figure(path: Path, panels: dict[str, dict[str, Result]], measure: str) -> None:
    figure, places = plots.new_figure(len(panels) // 3, 3)
    for axes, (title, runs) in zip(places, panels.items(), strict=True):
        histories = {
            label: run.history | {"n_inner": run.history["n_inner"] / _AGENTS}
            for label, run in runs.items()
        }
        plots.draw_curves(axes, histories, "round", measure, log_across=measure == "n_inner")
        axes.set_title(title, fontsize="medium")
    plots.finish(figure, list(runs), path)


def _rows(experiment: str, panels: dict[str, dict[str, Result]]) -> list[dict[str, Any]]:
    return [
        {
            "experiment": experiment,
            "case": title,
            "method": label,
            "n_rounds": run.n_iter,
            "inner_per_agent": run.n_inner // _AGENTS,
            "seconds": run.seconds,
            "relative_error": float(run.history["relative_error"][-1]),
            "status": run.status,
        }
        for title, runs in panels.items()
        for label, run in runs.items()
    ]


def _table(loss: str, panels: dict[str, dict[str, Result]]) -> list[dict[str, Any]]:
    """The paper's layout. A run that did not reach the tolerance has a plus after its rounds."""
    table: dict[str, dict[str, Any]] = {}
    for data in _SHAPES:
        for label, run in panels[f"{data}, {loss}"].items():
            rounds = run.n_iter if run.converged else f"{run.n_iter:,}+"
            row = table.setdefault(label, {"method": label})
            row |= {
                f"{data} inner": run.n_inner // _AGENTS,
                f"{data} rounds": rounds,
                f"{data} seconds": run.seconds,
            }
    return list(table.values())


def _inexact_parts(
    cases: list[_Case], out: Path, parts: Collection[str], seed: int, say: Callable[[str], None]
) -> tuple[list[dict[str, Any]], list[str]]:
    """Make figure 3 and the tables, which share their runs. Returns those and the tables."""
    losses = [loss for loss in _LOSSES if f"table-{loss}" in parts]
    needed = [case for case in cases if "figure3" in parts or case.loss in losses]
    rows = []
    tables = []
    for reading in ("shared", "distinct"):
        panels = {}
        for case in needed:
            say(f"Inexact proxes, {reading} D: {case.title}")
            panels[case.title] = _inexact_runs(case, reading == "distinct", seed, say)
        if "figure3" in parts:
            _figure(out / f"figure3-inner-iterations-{reading}.png", panels, "n_inner")
        rows += _rows(f"{reading} D", panels)
        for loss in losses:
            table = formats.render(_table(loss, panels), "markdown")
            tables.append(f"## {loss.capitalize()} regression, {reading} D\n\n{table}\n")
    return rows, tables


def reproduce(
    data: Path, out: Path, seed: int, say: Callable[[str], None], parts: Collection[str] = PARTS
) -> str:
    """Write those figures and tables, and their runs' counts, into `out`. Returns the tables."""
    files = find_files(data)
    if any(part.startswith("figure") for part in parts):
        plots.require_matplotlib()
    out.mkdir(parents=True, exist_ok=True)
    # A part must not overwrite the files of the whole, or of another part.
    mark = "" if set(parts) == set(PARTS) else "-" + "-".join(sorted(set(parts)))
    archive.require_writable("--out", out / f"runs{mark}.csv")
    cases = sorted(_cases(files, seed), key=lambda case: case.loss)

    rows = []
    if "figure1" in parts:
        say("Figure 1: primal steps")
        primal = {case.title: _primal_step_runs(case) for case in cases}
        _figure(out / "figure1-primal-steps.png", primal, "relative_error")
        rows += _rows("figure 1", primal)
    if "figure2" in parts:
        say("Figure 2: dual steps")
        dual = {case.title: _dual_step_runs(case) for case in cases if case.loss == "linear"}
        _figure(out / "figure2-dual-steps.png", dual, "relative_error")
        rows += _rows("figure 2", dual)
    inexact_rows, tables = _inexact_parts(cases, out, parts, seed, say)
    counts = formats.render(rows + inexact_rows, "csv")
    (out / f"runs{mark}.csv").write_text(counts, encoding="utf-8", newline="")
    if tables:
        (out / f"tables{mark}.md").write_text("\n".join(tables), encoding="utf-8")
    return "\n".join(tables)
