"""Newton's method as the driver sees it."""

import dataclasses
import math
import zlib
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.deferred import Deferred, EqualRows, made
from ..._binding.penalties.form import Separable
from ..._engine.endings import Ending
from ..._engine.run import Pace, Run, Saved
from ..._engine.setting import Setting
from ..._engine.summed.columns import Columns, length
from ..._engine.summed.escape import Escape
from ..._engine.summed.smooth import SummedSmooth
from ..._engine.summed.tree import NOTHING, Tree, compact, expanded
from . import working_set
from .diagonal import DiagonalSolver
from .holders import Holders
from .lagrangian import LagrangianSolver
from .search import Position, Prices, Search, Solver
from .separable import SeparableSolver
from .shape import Kind, Shape

_ENDINGS = ("", *Ending.__members__)
# When only rounding is left, an error this small still counts as converged.
_ROUNDING_TOL = 1e-7


class NewtonRun(Run):
    """Along a path, it takes over the tree, the shifted rows, the features and the Hessian of the
    run before.
    """

    route = "newton"

    def __init__(self, setting: Setting, shape: Shape) -> None:
        super().__init__(setting, Pace(1e6, 1, 1, True))
        legacy = {} if setting.start.legacy is None else setting.start.legacy
        if not legacy:
            tree = Tree(setting)
            legacy.update(tree=tree, smooth=SummedSmooth(setting, tree))
        self._tree: Tree = legacy["tree"]
        self._smooth: SummedSmooth = legacy["smooth"]
        self._shape, self._tree.tally = shape, setting.tally
        escape = Escape(setting, self._tree, self._smooth)
        self._holders = (
            Holders(setting, self._tree, shape.is_shared) if shape.kind is Kind.LAGRANGIAN else None
        )
        self._shown, self._loss = self._read_start(), math.nan

        def begin() -> Array:
            earlier: Search | None = legacy.get("search")
            columns = self._smooth.survey() if earlier is None else earlier.columns
            legacy["search"] = self._search = self._new_search(escape, columns)
            if earlier is not None:
                self._search.inherit(earlier)
            return NOTHING

        with np.errstate(all="ignore"):
            self._tree.lead(begin)

    def _new_solver(self) -> Solver:
        form, n_agents = self.setting.penalties.forms[0], self.setting.network.n_agents
        if self._holders is not None:
            return LagrangianSolver(self._holders)
        if (separable := form.separable()) is not None:
            return SeparableSolver(Separable().plus(separable, n_agents), form.n)
        blocks = [
            rows._replace(lower=n_agents * rows.lower, upper=n_agents * rows.upper)
            for rows in form.all_rows() or ()
        ]
        return DiagonalSolver(blocks, form.n)

    def _new_search(self, escape: Escape, columns: Columns) -> Search:
        setting, solver, n = self.setting, self._new_solver(), columns.n_features
        ridge = setting.network.n_agents * setting.smooth.ridge[: setting.smooth.n]
        ridge[:n] += solver.ridge
        prices: Prices = working_set.Everything(n)
        if self._shape.has_working_set and self._holders is not None:
            prices = working_set.AskedPrices(setting, self._holders, columns)
        elif self._shape.has_working_set and isinstance(solver, SeparableSolver):
            prices = working_set.SeparablePrices(setting, solver, columns, ridge)
        return Search(setting, self._smooth, escape, columns, solver, prices, ridge, self._shown)

    def _read_start(self) -> Array:
        setting, start, n = self.setting, self.setting.start, self.setting.smooth.n
        if (
            self._holders is not None
            and start.inner_state is not None
            and start.hints.get("terms") == self._mark
        ):
            self._holders.set_state(NOTHING if self._shape.has_working_set else start.inner_state)
        if start.x is None or start.x.ndim == 1:
            return np.zeros(n) if start.x is None else start.x.copy()
        self._tree.count((setting.network.n_agents - 1) * n)
        return setting.peers.sum(start.x.sum(axis=0)) / setting.network.n_agents

    @property
    def _mark(self) -> float:
        return float(zlib.crc32(repr(self._shape).encode()))

    @property
    def x(self) -> Array:
        return np.broadcast_to(self._shown, (self.setting.smooth.n_agents, len(self._shown)))

    def snapshot(self) -> tuple[Deferred, Deferred]:
        """λ_i is agent i's gradient and subgradient, less the mean of those."""
        setting, shift = self.setting, self._smooth.shift
        gradients, total = self._smooth.local.agent_gradients()
        features, subgradients = np.zeros(0, np.intp), np.zeros((setting.smooth.n_agents, 0))
        if self._holders is not None and not self._shape.is_shared:
            features, by_holder = self._holders.subgradients(self._shown)
            subgradients = by_holder[setting.penalties.which]
        total = total + total[-1] * shift
        total[features] += subgradients.sum(axis=0)
        mean = setting.peers.sum(total) / setting.network.n_agents

        def dual() -> Array:
            forces, shifted = made(gradients), np.flatnonzero(shift)
            forces[:, shifted] += forces[:, -1:] * shift[shifted]
            forces[:, features] += subgradients
            forces -= mean
            return forces

        return EqualRows(self._shown.copy(), setting.smooth.n_agents), dual

    def best_point(self, is_close: bool) -> Array:
        return self._within_bounds(self._shown.copy())

    def objective(self, x: Array, is_converged: bool) -> float:
        setting, coefficients = self.setting, x[: self.setting.smooth.n_features].copy()
        if not is_converged or math.isnan(self._loss):
            return super().objective(x, is_converged)
        has_ridge = setting.smooth.ridge[: len(coefficients)] > 0
        ridge = (
            0.5
            * setting.network.n_agents
            * setting.smooth.l2
            * length(coefficients * has_ridge) ** 2
        )
        return self._loss + ridge + setting.peers.sum(setting.penalties.value(coefficients, np.inf))

    def inner_state(self) -> tuple[Array, float]:
        return NOTHING if self._holders is None else self._holders.state(), self._mark

    def _lead_round(self) -> Array:
        search, before = self._search, self._search.n_inner
        is_accepted, at = search.round(), search.at
        news = [
            is_accepted,
            at.error,
            search.n_inner - before,
            _ENDINGS.index(at.ending),
            search.shown_loss,
        ]
        return np.concatenate((news, compact(search.shown)))

    def advance(self, count: int, parallel: bool) -> Ending | None:
        setting, monitor = self.setting, self.setting.monitor
        with np.errstate(all="ignore"):
            news = self._tree.lead(self._lead_round)
        is_accepted, error, n_inner, code, self._loss = news[:5].tolist()
        self._shown = expanded(news[5:], len(self._shown))
        if is_accepted:
            self._smooth.local.keep_gradients()
        distance, ending = math.nan, Ending[_ENDINGS[int(code)]] if code else None
        if setting.x_ref is not None:
            distance = (
                length(self._shown - setting.x_ref)
                * math.sqrt(setting.network.n_agents)
                / monitor.reference_size
            )
        monitor.round, monitor.n_inner, monitor.residual = (
            monitor.round + 1,
            monitor.n_inner + int(n_inner),
            min(error, 1.0),
        )
        monitor.log[monitor.logged] = monitor.residual, distance, n_inner
        monitor.logged += 1
        is_optimal = ending in (None, Ending.ROUNDING) and error <= max(
            monitor.tol, _ROUNDING_TOL if ending else 0
        )
        if setting.x_ref is None:
            return Ending.CONVERGED if is_optimal else ending
        return (
            Ending.CONVERGED
            if distance <= monitor.tol
            else Ending.ELSEWHERE
            if ending and is_optimal
            else ending
        )

    def save(self) -> Saved:
        arrays, records = (
            {"shown": self._shown, "multipliers": self.inner_state()[0]},
            dict[str, Any](),
        )
        if self.setting.peers.rank == 0:
            fields = vars(self._search.at)
            arrays |= {
                name: value for name, value in fields.items() if isinstance(value, np.ndarray)
            }
            records["position"] = {
                name: np.asarray(value).item()
                for name, value in fields.items()
                if name not in arrays
            }
            arrays |= {
                f"solver/{name}": value for name, value in self._search.solver.memory.items()
            }
        return Saved(arrays, records)

    def restore(self, saved: Saved) -> None:
        def resume() -> Array:
            names = {field.name for field in dataclasses.fields(Position)} & saved.arrays.keys()
            fields: dict[str, Any] = {name: saved.arrays[name] for name in names} | saved.records[
                "position"
            ]
            self._search.resume(Position(**fields))
            memory = {
                name.partition("solver/")[2]: value
                for name, value in saved.arrays.items()
                if "/" in name
            }
            self._search.solver.memory = memory
            return NOTHING

        with np.errstate(all="ignore"):
            self._tree.lead(resume)
        self._shown = saved.arrays["shown"]
        self._smooth.local.keep_gradients()
        if self._holders is not None:
            self._holders.set_state(saved.arrays["multipliers"])
