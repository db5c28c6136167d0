"""Repeats a comparison for each value of one quantity."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._data.archive import FilePath
from .._data.partition import split_rows
from .._model.conditions import Conditions, Quantize, RandomK, TopK
from .._model.network import Network
from .._model.problem import Problem, data_of
from .._results import formats, plots
from . import tables
from .compare import DEFAULT_METHODS, compare
from .report import Comparison, layout_of
from .tables import COSTS
from .titles import title_of

QUANTITIES = {
    "agents": "agents $N$",
    "connectivity": "connectivity ratio",
    "heterogeneity": r"Dirichlet $\alpha$ (smaller is more skewed)",
    "activation": "chance of waking",
    "loss": "chance of a lost message",
    "delay": "longest delay (rounds)",
    "edge_failure": "chance of a failed edge",
    "noise": r"noise $\sigma$",
    "bits": "bits per entry",
    "top_k": "share of entries sent",
    "random_k": "share of entries sent",
    "batch_size": "rows per batch",
}
_COMPRESSORS: dict[str, Any] = {"bits": Quantize, "top_k": TopK, "random_k": RandomK}
# Values that span more than this factor get a logarithmic axis.
_WIDE_RANGE = 20


def _band(lines: dict[Any, dict[str, Any]], values: Any, name: str) -> Any:
    """Return a measure's least, median and largest at each value, with NaN where it has none."""
    keys = (f"{name}_min", name, f"{name}_max")
    return np.array([[lines.get(value, {}).get(key, np.nan) for value in values] for key in keys])


def _typeset(number: float) -> str:
    digits, _, power = f"{number:e}".partition("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}\times"
    return f"${factor}10^{{{int(power)}}}$"


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """What `sweep` returns. `print` it, or use `table`, `save` and `plot`.

    Examples:
        >>> dg.sweep(problem, dg.Network.ring, vary="agents", values=[3, 6]).plot("agents.pdf")
    """

    vary: str
    """The quantity that was varied."""
    comparisons: dict[Any, Comparison]
    """The comparison at each value."""
    tol: float
    """The value of the goal that the runs were to reach."""
    interrupted: bool = False
    """Whether Ctrl-C ended it early."""

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A dict for each value, method and seed."""
        return [
            {self.vary: value} | row for value, one in self.comparisons.items() for row in one.rows
        ]

    @property
    def _layout(self) -> tables.Layout:
        return layout_of(next(iter(self.comparisons.values())), self.vary)

    def table(self, format: str = "text", columns: Sequence[str] | None = None) -> str:
        """Return the table as text.

        Args:
            format, columns: As for `Comparison.table`.
        """
        return tables.table(self.rows, format, self._layout, columns)

    def save(self, path: FilePath, columns: Sequence[str] | None = None) -> None:
        """Write the table.

        Args:
            path: A file that ends in .txt, .csv, .json, .md or .tex.
            columns: As for `table`.
        """
        formats.write(path, self.table(formats.format_of(path), columns))

    def plot(
        self,
        path: FilePath | None = None,
        cost: str = "rounds",
        *,
        width: str | float | None = None,
        metric: str | None = None,
    ) -> Any:
        """Return a figure of each method's cost to the tolerance, with gaps where a seed missed it.

        Args:
            path: Where to save it too.
            cost: "rounds", "hops", "exchanges", "bits", "rows", "time" or "simulated".
            width: "column", "page" or inches.
            metric: Show this one's last value in place of a cost. With `tol=0` that is the goal's.
        """
        layout = self._layout
        name = COSTS[checks.choice("cost", cost, COSTS)]
        if metric is not None or not self.tol:
            known = {one: one for one in layout.metrics} or {"error": "relative_error"}
            name = known[checks.choice("metric", metric or layout.goal, known)]
        is_cost = name in COSTS.values()
        summary = tables.summarised(self.rows, layout)
        if name not in summary[0]:
            advice = "; a simulated time needs a latency and a bandwidth" * (cost == "simulated")
            raise ValueError(f"this sweep has no {name}{advice}")
        figure, (axes,) = plots.new_figure(1, 1, width)
        labels = list(dict.fromkeys(line["method"] for line in summary))
        values = np.array(sorted(self.comparisons))
        for label, style in zip(labels, plots.styles(), strict=False):
            own = (line for line in summary if line["method"] == label)
            own = (
                line
                for line in own
                if line[name] is not None and not (is_cost and line["n_failed"])
            )
            band = _band({line[self.vary]: line for line in own}, values, name)
            plots.draw_band(axes, values, band, style)
        drawn = np.concatenate([line.get_ydata() for line in axes.lines])
        if (drawn > 0).any() if is_cost else plots.is_logarithmic(name, drawn):
            axes.set_yscale("log")
        if values[0] > 0 and values[-1] > _WIDE_RANGE * values[0]:
            axes.set_xscale("log")
        if is_cost:
            unit = plots.AXIS_LABELS["round" if name == "n_rounds" else name]
            goal = "an error" if layout.goal == "error" else formats.escaped(layout.goal, "text")
            plots.tidy(axes, QUANTITIES[self.vary], f"{unit} to {goal} of {_typeset(self.tol)}")
        else:
            plots.label_measure(axes, QUANTITIES[self.vary], name)
        return plots.finish(figure, [formats.printable(title_of(label)) for label in labels], path)

    def __repr__(self) -> str:
        return self.table()


def _dealt_again(problem: Problem, n_agents: int, alpha: float | None, seed: int) -> Problem:
    """Deal the pooled rows out again, shuffled or skewed. The agents take the penalties in turn."""
    smooth = data_of(problem).bound.smooth
    penalties, which = data_of(problem).holdings
    if not smooth.loss.has_rows:
        raise ValueError("a Quadratic loss has no rows to deal out again")
    if smooth.has_strata:
        raise ValueError(
            "each agent is a stratum of this problem, so its rows cannot be dealt again"
        )
    matrices, targets, weights = zip(*map(smooth.shard, range(problem.n_agents)), strict=True)
    X = sp.vstack(matrices, format="csr")
    y = np.concatenate(targets)
    offsets = smooth.offsets()
    if not smooth.by_rows:
        weights = tuple(own * len(own) for own in weights)
    weight = np.concatenate(weights)
    offset = None if offsets is None else np.concatenate(offsets)
    scheme = "iid" if alpha is None else "dirichlet"
    parts = split_rows(y, n_agents, scheme, alpha or 1.0, seed)
    return Problem(
        [(X[rows], y[rows]) for rows in parts],
        problem.loss,
        [penalties[k] for k in np.resize(which, n_agents)],
        problem.l2,
        intercept=problem.intercept,
        sample_weight=[weight[rows] for rows in parts],
        agent_weights="rows" if smooth.by_rows else "equal",
        offset=None if offset is None else [offset[rows] for rows in parts],
        smooth_penalty=problem.smooth_penalty,
    )


def with_fault(vary: str, value: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options of `compare`, with a fault or the batch size set to this value."""
    if vary in ("agents", "connectivity", "heterogeneity"):
        return options
    if vary == "batch_size":
        return options | {vary: value}
    change = {"compression": _COMPRESSORS[vary](value)} if vary in _COMPRESSORS else {vary: value}
    return options | {
        "conditions": dataclasses.replace(options.get("conditions") or Conditions(), **change)
    }


def over_values(
    vary: str, values: Iterable[Any], tol: float, run: Callable[[Any], Comparison]
) -> Sweep:
    comparisons: dict[Any, Comparison] = {}
    if not (listed := [np.asarray(value).item() for value in values]):
        raise ValueError("values is empty")
    try:
        for value in listed:
            comparisons[value] = run(value)
            if comparisons[value].interrupted:
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        if not comparisons:
            raise
        return Sweep(vary, comparisons, tol, interrupted=True)
    return Sweep(vary, comparisons, tol)


def sweep(
    problem: Problem,
    network: Network | Callable[[int], Network],
    methods: Any = DEFAULT_METHODS,
    *,
    vary: str,
    values: Iterable[Any],
    tol: float = 1e-5,
    **options: Any,
) -> Sweep:
    """Compare the methods at each value of one quantity. Ctrl-C returns what has finished.

    Args:
        problem: The problem, whose rows are dealt out again if the agents vary.
        methods: As for `compare`.
        values: The values that the quantity takes.
        tol: As for `compare`.
        network: A Network, or a function of the number of agents such as `Network.ring`. If the
            number changes, a Network gives way to random ones of its connectivity.
        vary: "agents" or "heterogeneity" (a Dirichlet alpha), which deal the problem's rows out
            again; "connectivity", of a random network; "activation", "loss", "delay",
            "edge_failure" or "noise", of the conditions; "bits", "top_k" or "random_k", of their
            compression; or "batch_size".
        options: Those of `compare`.

    Examples:
        >>> dg.sweep(problem, network, ["tripd"], vary="loss", values=[0, 0.2, 0.4])
    """
    checks.choice("vary", vary, QUANTITIES)
    checks.instance("problem", problem, Problem)

    def run(value: Any) -> Comparison:
        n_agents = value if vary == "agents" else problem.n_agents
        graph: Any = network(n_agents) if callable(network) else network
        if vary == "connectivity" or (vary == "agents" and not callable(network)):
            n_pairs = max(graph.n_agents * (graph.n_agents - 1) // 2, 1)
            ratio = value if vary == "connectivity" else min(graph.n_edges / n_pairs, 1.0)
            graph = functools.partial(Network.random, n_agents, ratio)
        dealt = functools.partial(
            _dealt_again, problem, n_agents, value if vary == "heterogeneity" else None
        )
        own = dealt if vary in ("agents", "heterogeneity") else problem
        return compare(own, graph, methods, tol=tol, **with_fault(vary, value, options))

    return over_values(vary, values, tol, run)
