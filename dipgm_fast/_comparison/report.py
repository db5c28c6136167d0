"""The outcome of a comparison."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.checks import Array
from .._communication.ledger import BITS_PER_NUMBER
from .._data import archive
from .._data.archive import FilePath
from .._model.network import Network
from .._results import formats, plots
from .._results.result import Result, restored, stored_form
from . import tables
from .titles import title_of

FORMAT_VERSION = 3
_CURVES = {
    "rounds": ("round", "relative_error"),
    "hops": ("n_hops", "relative_error"),
    "exchanges": ("n_exchanges", "relative_error"),
    "time": ("seconds", "relative_error"),
    "consensus": ("round", "consensus_error"),
    "inner": ("round", "n_inner"),
    "bits": ("bits_sent", "relative_error"),
    "rows": ("rows_touched", "relative_error"),
    "simulated": ("simulated_seconds", "relative_error"),
}
PANELS = (*_CURVES, "network")
_WITHOUT_METRIC = ("consensus", "inner", "network")
History = dict[str, Array]
# If the methods' costs span more than this factor, their axis is logarithmic.
_WIDE_RANGE = 30


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Methods on one problem, from `compare`. `print` it, or use `table`, `save` and `plot`.

    Examples:
        >>> dg.compare(problem, network).table("latex")
    """

    rows: list[dict[str, Any]]
    """One for each method and seed. The measures of a refused run are None."""
    results: dict[str, Result]
    """Each method's result for the first seed."""
    x_ref: Array | None
    """The optimum of the first seed's problem, or None if no metric needed it."""
    network: Network
    """The first seed's network."""
    _traces: dict[str, list[History]]
    """For each seed, a short history with the consensus error."""
    optimality: dict[str, float] = dataclasses.field(default_factory=dict)
    """The independent check of `x_ref`, as `reference_solution` reports it. Empty if `x_ref` was
    given.
    """
    _histories: dict[str, list[History]] = dataclasses.field(default_factory=dict)
    interrupted: bool = False
    """Whether Ctrl-C ended it, so that it holds only the runs that had finished."""
    metrics: tuple[str, ...] = ()
    """The names of those that were asked for. Each row has their last values."""
    goal: str = "error"
    """The metric that `tol` applied to."""
    cost: str | None = None
    """What tuning was asked to lower."""
    curves: dict[str, list[History]] = dataclasses.field(default_factory=dict)
    """For each method and seed, the metrics and the costs by name, at a thinning grid of rounds."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_histories" not in state:
            histories = {label: [result.history] for label, result in state["results"].items()}
            traces = {label: [trace] for label, trace in state["_traces"].items()}
            later = {"optimality": {}, "interrupted": False, "_histories": histories}
            state = later | state | {"_traces": traces}
        vars(self).update({"curves": {}} | state)

    def summary(self) -> list[dict[str, Any]]:
        """One row per method, with medians over the seeds, and their ranges under names that end in
        _min and _max.
        """
        return tables.summarised(self.rows, layout_of(self))

    def table(self, format: str = "text", columns: Sequence[str] | None = None) -> str:
        """Return the table as text.

        Args:
            format: "text", "markdown" or "latex" give medians and ranges. "csv" and "json" give
                every run.
            columns: Those to show after the method: keys of the rows, or the short names "rounds",
                "hops", "exchanges", "bits", "rows", "inner", "time" and "error".
        """
        return tables.table(self.rows, format, layout_of(self), columns)

    def save(self, path: FilePath, columns: Sequence[str] | None = None) -> None:
        """Write the whole comparison, for `load_comparison`, or only its table.

        Args:
            path: A file that ends in .npz for the whole, or in .txt, .csv, .json, .md or .tex.
            columns: As for `table`. The whole comparison keeps them all.
        """
        if Path(path).suffix.lower() != ".npz":
            return formats.write(path, self.table(formats.format_of(path), columns))
        W = sp.coo_array(self.network.mixing_matrix)
        results = []
        arrays = {
            "edges": self.network.edges,
            "W": np.array([W.row, W.col, W.data]),
        }
        if self.x_ref is not None:
            arrays["x_ref"] = self.x_ref
        # A metric's name may hold any character, so its arrays go by its place.
        places = {name: f"metric {place}" for place, name in enumerate(self.metrics)}
        for k, (label, result) in enumerate(self.results.items()):
            for s, run in enumerate(self.curves.get(label, ())):
                arrays |= {f"{k}/curves{s}/{places.get(name, name)}": run[name] for name in run}
            header, own = stored_form(result)
            results.append({"label": label, "n_seeds": len(self._histories[label])} | header)
            arrays |= {f"{k}/result/{name}": array for name, array in own.items()}
            for kind, runs in (("history", self._histories[label]), ("trace", self._traces[label])):
                arrays |= {
                    f"{k}/{kind}{s}/{name}": run[name] for s, run in enumerate(runs) for name in run
                }
        names = [name if isinstance(name, int) else str(name) for name in self.network.names]
        labels = [*self.metrics, *(row["method"] for row in self.rows)]
        facts = {
            "rows": self.rows,
            "optimality": self.optimality,
            "interrupted": self.interrupted,
            "results": results,
            "metrics": self.metrics,
            "goal": self.goal,
            "cost": self.cost,
            "latex": sorted({label for label in labels if isinstance(label, formats.Latex)}),
        }
        archive.write(
            path,
            "comparison",
            FORMAT_VERSION,
            facts | {"names": names, "directed": self.network.directed},
            arrays,
        )

    def _default_panels(self) -> list[str]:
        if self.metrics:
            return ["rounds", "hops" if self.cost in (None, "rounds") else self.cost]
        # Comparisons of format version 1 have no hops.
        names = ["rounds", "hops" if "n_hops" in self.rows[0] else "exchanges", "time", "consensus"]
        results = self.results.values()
        if any(one.n_inner for one in results):
            names.append("inner")
        if any(one.bits_sent != BITS_PER_NUMBER * one.numbers_sent for one in results):
            names.append("bits")
        if "simulated_seconds" in self.rows[0]:
            names.append("simulated")
        return [*names, "network"]

    def _draw_panel(self, axes: Any, name: str, metric: str) -> None:
        if name == "network":
            plots.draw_network(axes, self.network)
            return
        curves = self._traces if name == "consensus" else self._histories
        cost, measure = _CURVES[name]
        if measure == "relative_error" and metric in self.metrics:
            curves = self.curves
            measure = self.metrics[self.metrics.index(metric)]
        if any(cost not in runs[0] for runs in curves.values()):
            advice = "; give compare a latency and a bandwidth" if name == "simulated" else ""
            raise ValueError(f"this comparison has no {cost}{advice}")
        ends = [run[cost][-1] for runs in curves.values() for run in runs if run[cost].any()]
        is_wide = bool(ends) and max(ends) > _WIDE_RANGE * min(ends)
        plots.draw_curves(axes, curves, cost, measure, log_across=is_wide)

    def plot(
        self,
        path: FilePath | None = None,
        panels: str | Sequence[str] | None = None,
        *,
        width: str | float | None = None,
        metrics: str | Sequence[str] | None = None,
    ) -> Any:
        """Return a figure of the medians over the seeds, with their range as a band.

        Each line ends where its median run does.

        Args:
            path: Where to save it too.
            panels: One or more of "rounds", "hops", "exchanges", "bits", "rows", "time",
                "simulated", "consensus", "inner" and "network".
            width: "column" (3.5 inches), "page" or inches. By default each panel is a column wide.
            metrics: Those that get a row of panels each. By default all that were recorded.
        """
        if panels is None:
            panels = self._default_panels()
        given = [panels] if isinstance(panels, str) else panels
        names = [checks.choice("panel", panel, PANELS) for panel in given]
        if not names:
            raise ValueError("panels is empty")
        wanted = [metrics] if isinstance(metrics, str) else metrics or self.metrics or ["error"]
        shown = [checks.choice("metric", one, self.metrics or ["error"]) for one in wanted]
        cells = [(name, shown[0]) for name in names]
        across = min(len(names), 3)
        if len(shown) > 1:
            costs = [name for name in names if name not in _WITHOUT_METRIC]
            cells = [(name, metric) for metric in shown for name in costs]
            cells += [(name, shown[0]) for name in names if name in _WITHOUT_METRIC]
            across = len(costs) or across
        elif width == "column":
            across = 1
        figure, places = plots.new_figure(-(-len(cells) // across), across, width)
        for axes, (name, metric) in zip(places, cells, strict=False):
            self._draw_panel(axes, name, metric)
        for unused in places[len(cells) :]:
            unused.remove()
        return plots.finish(
            figure, [formats.printable(title_of(label)) for label in self._histories], path
        )

    def __repr__(self) -> str:
        return self.table()


def layout_of(comparison: Comparison, *keys: str) -> tables.Layout:
    return tables.Layout((*keys, "method"), comparison.metrics, comparison.goal, comparison.cost)


def load_comparison(path: FilePath) -> Comparison:
    """Read what `Comparison.save` or `dipgm compare --out` wrote as .npz.

    Args:
        path: The file.

    Examples:
        >>> dg.compare(problem, network).save("all.npz")
        >>> dg.load_comparison("all.npz")
    """
    header, arrays = archive.read(path, "comparison", FORMAT_VERSION)

    def under(prefix: str) -> History:
        return {
            name.removeprefix(prefix): array
            for name, array in arrays.items()
            if name.startswith(prefix)
        }

    def marked(label: str) -> str:
        return formats.Latex(label) if label in header.get("latex", ()) else label

    try:
        metrics = tuple(map(marked, header.get("metrics", ())))
        by_place = {f"metric {place}": name for place, name in enumerate(metrics)}
        for one in header["results"]:
            one["label"] = marked(one["label"])
        rows = [
            {marked(name): row[name] for name in row} | {"method": marked(row["method"])}
            for row in header["rows"]
        ]
        stored = list(enumerate(header["results"]))
        first, second, weights = arrays["W"]
        if header["directed"]:
            network = Network.from_edges(
                arrays["edges"], len(header["names"]), names=header["names"], directed=True
            )
        else:
            network = Network(
                sp.csr_array((weights, (first.astype(np.intp), second.astype(np.intp)))),
                names=header["names"],
            )
        results = {
            one["label"]: restored(str(path), one, under(f"{k}/result/")) for k, one in stored
        }
        histories, traces, by_places = (
            {
                one["label"]: [under(f"{k}/{kind}{s}/") for s in range(one["n_seeds"])]
                for k, one in stored
            }
            for kind in ("history", "trace", "curves")
        )
        curves = {
            label: [{by_place.get(name, name): run[name] for name in run} for run in runs]
            for label, runs in by_places.items()
            if metrics
        }
        return Comparison(
            rows=rows,
            results=results,
            x_ref=arrays.get("x_ref"),
            network=network,
            _traces=traces,
            optimality=header["optimality"],
            _histories=histories,
            interrupted=header["interrupted"],
            metrics=metrics,
            goal=header.get("goal", "error"),
            cost=header.get("cost"),
            curves=curves,
        )
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is a damaged comparison: {error}") from None
