"""Figures. They are built without pyplot, so no backend or global style is touched."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.checks import Array
from .._data.archive import FilePath, replacing
from .._model.network import Network, graph_of
from .formats import Latex

# Okabe and Ito's colours, which readers with colour blindness can tell apart. In grey, dashes and
# markers do that.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "^", "D", "v", "x", "P", "*", "<")
AXIS_LABELS = {
    "round": "rounds",
    "n_hops": "hops",
    "n_exchanges": "exchanges",
    "bits_sent": "bits sent",
    "rows_touched": "rows touched",
    "seconds": "seconds",
    "simulated_seconds": "simulated seconds",
    "relative_error": r"$\|\mathbf{x}^k - \mathbf{x}^\star\| \,/\, \|\mathbf{x}^\star\|$",
    "residual": r"residual $\|\Delta \mathbf{z}^k\| \,/\, \|\mathbf{z}^k\|$",
    "consensus_error": r"$\|\mathbf{x}^k - \bar{\mathbf{x}}^k\| \,/\, \|\mathbf{x}^k\|$",
    "objective": r"objective $F(\bar{x}^k)$",
    "gap": r"$F(\bar{x}^k) - F(x^\star)$",
    "gradient": r"$\|\nabla F(\bar{x}^k)\|$",
    "n_inner": "inner iterations per round",
}
AXIS_LABELS |= {"error": AXIS_LABELS["relative_error"], "consensus": AXIS_LABELS["consensus_error"]}
_FALLING = (
    "relative_error",
    "residual",
    "consensus_error",
    "error",
    "gap",
    "gradient",
    "consensus",
)
# Inches, as in IEEE's two-column layout.
WIDTHS = {"column": 3.5, "page": 7.16}
_FOREST_INCHES = 5.0
_FOREST_ROW_INCHES = 0.24
_FOREST_MARGIN_INCHES = 0.8
# Up to this ratio between its ends, an axis of ratios also has labels between the powers of ten.
_WIDEST_DETAILED_RANGE = 300
# A band is drawn through so many points, and a line has so many markers.
_BAND_POINTS = 400
_N_MARKERS = 5
# A larger network would be a blot, so the histogram of its degrees is drawn instead.
_MOST_DRAWN_AGENTS = 500
# The layout has settled after so many steps. Points nearer than the second count as that far apart.
_LAYOUT_STEPS = 150
_LEAST_DISTANCE = 1e-9
# A diverging run is cut off at so many times the runs' start, or 1, as it would flatten the others.
_LARGEST_SHOWN_RISE = 1e2
# A user's metric gets a logarithmic axis if its values are positive, and span this factor.
_LEAST_LOG_RANGE = 100
# A panel's height as a share of its width, its least height, and the legend's, in inches.
_PANEL_ASPECT = 0.66
_LEAST_PANEL_INCHES = 1.6
_LEGEND_INCHES = 0.5
# The legend's type sets so many characters to an inch, and an entry's line takes the second.
_CHARACTERS_PER_INCH = 14
_HANDLE_CHARACTERS = 8


def require_matplotlib() -> Any:
    try:
        from .figure import PrintableFigure
    except ImportError:
        raise ImportError("plots need matplotlib, which the `plot` extra installs") from None
    return PrintableFigure


def new_figure(
    n_rows: int, n_columns: int, width: str | float | None = None
) -> tuple[Any, list[Any]]:
    """Return a figure and its panels.

    `width` is inches, "column" or "page", or a column for each.
    """
    if isinstance(width, str):
        width = WIDTHS[checks.choice("width", width, WIDTHS)]
    inches = (
        WIDTHS["column"] * n_columns
        if width is None
        else checks.real("width", width, positive=True)
    )
    panel_height = max(_PANEL_ASPECT * inches / n_columns, _LEAST_PANEL_INCHES)
    height = panel_height * n_rows + _LEGEND_INCHES
    figure = require_matplotlib()(figsize=(inches, height), layout="constrained")
    places = list(figure.subplots(n_rows, n_columns, squeeze=False).flat)
    for axes in places:
        axes.tick_params(which="both", labelsize=8)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(9)
            axis.get_offset_text().set_fontsize(8)
    return figure, places


def styles() -> Iterator[dict[str, Any]]:
    for colour, dash, marker in zip(
        *map(itertools.cycle, (_COLOURS, _DASHES, _MARKERS)), strict=False
    ):
        yield {
            "color": colour,
            "linestyle": dash,
            "linewidth": 1.2,
            "marker": marker,
            "markersize": 4,
            "fillstyle": "none",
        }


def draw_band(
    axes: Any, across: Array, samples: Array, style: dict[str, Any], **options: Any
) -> None:
    """The median of the rows of `samples`, within a band from the least to the most."""
    axes.plot(across, np.sort(samples, axis=0)[len(samples) // 2], **style, **options)
    if len(samples) > 1:
        axes.fill_between(
            across,
            samples.min(axis=0),
            samples.max(axis=0),
            color=style["color"],
            alpha=0.2,
            linewidth=0,
        )


def _on_one_grid(
    runs: Sequence[Mapping[str, Array]], across: str, up: str, is_log: bool
) -> tuple[Array, Array]:
    """Return common places, and each run's values there.

    They end where the median run does. Until then, a run that has ended keeps its last value.
    """
    if len(runs) == 1:
        return runs[0][across], runs[0][up][None]
    places = np.unique(np.concatenate([run[across] for run in runs]))
    places = places[places <= sorted(run[across][-1] for run in runs)[len(runs) // 2]]
    spacing = np.geomspace if is_log else np.linspace
    grid = places[np.unique(spacing(1, len(places), _BAND_POINTS).round().astype(np.intp)) - 1]
    return grid, np.array(
        [run[up][np.maximum(np.searchsorted(run[across], grid, "right") - 1, 0)] for run in runs]
    )


def _marked(grid: Array, is_log: bool, turn: int) -> list[int]:
    """A few points evenly along the axis, staggered from one line to the next."""
    places = np.log(np.maximum(grid, grid[grid > 0].min(initial=1))) if is_log else grid
    stagger = np.linspace(0.2, 0.8, _N_MARKERS)[turn % _N_MARKERS]
    shares = (np.arange(_N_MARKERS) + stagger) / _N_MARKERS
    wanted = places[0] + (places[-1] - places[0]) * shares
    return np.unique(np.minimum(np.searchsorted(places, wanted), len(grid) - 1)).tolist()


def tidy(axes: Any, across: str, up: str) -> None:
    axes.set(xlabel=across, ylabel=up)
    axes.grid(alpha=0.25, linewidth=0.5)
    axes.spines[["top", "right"]].set_visible(False)


def label_measure(axes: Any, across: str, up: str) -> None:
    """Label the axes. `up` is a measure's name, which if it is a user's is shown as typed."""
    is_known = up in AXIS_LABELS and not isinstance(up, Latex)
    tidy(axes, across, AXIS_LABELS[up] if is_known else up)
    axes.yaxis.label.set_parse_math(is_known or isinstance(up, Latex))


def is_logarithmic(up: str, values: Array) -> bool:
    values = values[np.isfinite(values)]
    if up in AXIS_LABELS or not len(values):
        return up in _FALLING and bool((values > 0).any())
    return bool(0 < _LEAST_LOG_RANGE * values.min() < values.max())


def draw_curves(
    axes: Any, histories: Mapping[str, Any], across: str, up: str, log_across: bool = False
) -> None:
    """Draw a line for each label, which has one history or a list with one for each seed."""
    lines = [
        [run for run in (given if isinstance(given, list) else [given]) if len(run[up])]
        for given in histories.values()
    ]
    all_values = [run[up] for runs in lines for run in runs]
    is_log = is_logarithmic(up, np.concatenate([[], *all_values]))
    start = min((abs(values[0]) for values in all_values if np.isfinite(values[0])), default=1)
    most = np.inf if up == "n_inner" else _LARGEST_SHOWN_RISE * max(start, 1)
    for k, (runs, style) in enumerate(zip(lines, styles(), strict=False)):
        if not runs:
            continue
        grid, values = _on_one_grid(runs, across, up, log_across)
        is_shown = (values < most) | (up not in AXIS_LABELS)
        values = np.where(is_shown & ((values > 0) | (not is_log)), values, np.nan)
        draw_band(axes, grid, values, style, markevery=_marked(grid, log_across, k))
    if is_log and any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_yscale("log")
    if log_across:
        axes.set_xscale("log")
    label_measure(axes, AXIS_LABELS[across], up)


def draw_network(axes: Any, network: Network) -> None:
    from matplotlib.collections import LineCollection

    axes.set_title(f"{network.n_agents:,} agents, {network.n_edges:,} edges", fontsize=9)
    if network.n_agents > _MOST_DRAWN_AGENTS:
        axes.hist(network.degrees, color=_COLOURS[0])
        axes.set(xlabel="degree", ylabel="agents")
        return
    points = _layout(network)
    axes.add_collection(LineCollection(points[network.edges], colors="0.7", linewidths=0.6))
    axes.scatter(*points.T, s=16, color=_COLOURS[0], zorder=2)
    axes.set_aspect("equal")
    axes.set_axis_off()


def _layout(network: Network) -> Array:
    """Stress majorization from a circle: distances on the page approach hops in the graph."""
    hops = sp.csgraph.shortest_path(graph_of(network).links, unweighted=True)
    n = network.n_agents
    angles = 2 * np.pi * np.argsort(network.locality_order()) / n
    points = np.column_stack((np.cos(angles), np.sin(angles)))
    for _ in range(_LAYOUT_STEPS):
        ratio = hops / np.maximum(np.linalg.norm(points[:, None] - points, axis=2), _LEAST_DISTANCE)
        points = (ratio.sum(axis=1)[:, None] * points - ratio @ points) / n
    return points


def _save(figure: Any, path: Any) -> None:
    if not isinstance(path, str | os.PathLike) or not (ending := Path(path).suffix[1:].lower()):
        figure.savefig(path, dpi=200)
        return
    with replacing(path) as file:
        figure.savefig(file, dpi=200, format=ending)


def finish(figure: Any, labels: Sequence[str], path: FilePath | None) -> Any:
    """Add the legend, save the figure if a path is given, and return it."""
    from matplotlib.lines import Line2D

    if labels:
        handles = [Line2D([], [], **style) for style in itertools.islice(styles(), len(labels))]
        entry_width = max(map(len, labels)) + _HANDLE_CHARACTERS
        n_fitting = int(figure.get_figwidth() * _CHARACTERS_PER_INCH / entry_width)
        n_columns = min(len(labels), max(1, n_fitting))
        legend = figure.legend(
            handles,
            ["."] * len(labels),
            loc="outside lower center",
            ncols=n_columns,
            frameon=False,
            fontsize=8,
        )
        # Set afterwards, so that a user's "_" or "$" is shown as typed, unless it is marked.
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=isinstance(label, Latex))
    if path is not None:
        _save(figure, path)
    return figure


def plot_history(method: str, history: Mapping[str, Array], path: FilePath | None) -> Any:
    names = [
        name
        for name in ("relative_error", "residual", "consensus_error", "objective")
        if name in history
    ]
    names += ["n_inner"] if history["n_inner"].any() else []
    figure, panels = new_figure(1, len(names))
    for axes, name in zip(panels, names, strict=True):
        draw_curves(axes, {method: history}, "round", name)
    return finish(figure, [method], path)


def plot_path(
    weights: Array | None,
    coefs: Array,
    scores: Array | None,
    best: int | None,
    path: FilePath | None,
) -> Any:
    figure, panels = new_figure(1, 1 if scores is None else 2)
    across = np.arange(len(coefs)) if weights is None else weights
    panels[0].set_prop_cycle(color=_COLOURS)
    panels[0].plot(across, coefs[:, coefs.any(axis=0)], linewidth=1)
    if scores is not None:
        shown = np.where(np.isfinite(scores), scores, np.nan)
        mean = shown.mean(axis=0)
        error = shown.std(axis=0) / np.sqrt(max(len(scores) - 1, 1))
        panels[1].plot(across, mean, color=_COLOURS[0])
        panels[1].fill_between(
            across, mean - error, mean + error, color=_COLOURS[0], alpha=0.2, linewidth=0
        )
    for axes, label in zip(panels, ("coefficient", "held-out loss"), strict=False):
        axes.set(xlabel="place in the path" if weights is None else "weight", ylabel=label)
        if weights is not None and weights.min() > 0:
            axes.set_xscale("log")
            axes.invert_xaxis()
        if best is not None:
            axes.axvline(across[best], color="0.4", linestyle=":", linewidth=1)
        axes.spines[["top", "right"]].set_visible(False)
    return finish(figure, [], path)


def plot_forest(
    names: list[str], points: Array, label: str, are_ratios: bool, path: FilePath | None
) -> Any:
    """Draw a line for each name. A row of `points` has its estimate, and its interval's ends."""
    figure, (axes,) = new_figure(1, 1, _FOREST_INCHES)
    figure.set_figheight(_FOREST_MARGIN_INCHES + _FOREST_ROW_INCHES * len(names))
    places = np.arange(len(names))
    axes.axvline(1.0 if are_ratios else 0.0, color="0.5", linewidth=0.8, linestyle="--")
    axes.hlines(places, points[:, 1], points[:, 2], color=_COLOURS[0], linewidth=1.4)
    axes.plot(points[:, 0], places, "s", color=_COLOURS[0], markersize=4)
    axes.set_yticks(places, names, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)
    if are_ratios:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        is_narrow = high < _WIDEST_DETAILED_RANGE * low
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(
            lambda x, _: f"{x:g}" if is_narrow and (high < 3 * low or f"{x:e}"[0] in "25") else ""
        )
    tidy(axes, label, "")
    return finish(figure, [], path)
