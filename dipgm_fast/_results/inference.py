"""What `infer` returns: a fit with its covariance, as numbers, a table and a figure."""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

from .._base import checks
from .._base.checks import Array
from .._data.archive import FilePath
from . import formats, plots
from .result import Result
from .traffic import Traffic

_TITLES = {"model": "model-based", "robust": "robust (HC0)", "clustered": "clustered by agent"}
# A smaller p-value is shown as below this, since it says nothing more.
_LEAST_SHOWN_P = 1e-4


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Inference:
    """Standard errors and tests, in the order of x. Features that a refit left out have NaN.

    Examples:
        >>> plain = dg.Problem(shards, dg.LeastSquares(), intercept=True, agent_weights="rows")
        >>> dg.infer(plain, network, dg.solve(plain, network)).intervals(0.9)
    """

    result: Result
    """The fit that is described, which is the refit if there was one."""
    names: list[str]
    """The name of each entry of x."""
    covariance: Array
    """The estimated covariance matrix of x."""
    kind: str
    """Which covariance it is: "model", "robust" or "clustered"."""
    deviance: float
    """For Cox's loss it is −2 times the log of the partial likelihood. NaN without a likelihood."""
    dispersion: float
    """Pearson's estimate for least squares and amounts, and else 1."""
    n_rows: float
    """The sum of the sample weights."""
    degrees_of_freedom: float
    """Those of Student's t, or infinity for the normal distribution."""
    ratio_name: str | None
    """What exp(coefficient) is called, such as "odds ratio", if it has a meaning."""
    is_refit: bool
    """Whether the features that a penalty chose were fitted again without it."""
    notes: list[str]
    """Cautions that belong with the table."""
    traffic: Traffic
    """All that was sent for it, with any refit."""
    n_events: float | None = None
    """The events, or the rows of the larger label, under a loss that has any."""
    strata: str = "unknown"
    """Which rows share a baseline."""
    weighting: str = "unknown"
    """Whether rows or sites count alike."""
    references: tuple[tuple[str, str], ...] = ()
    """Each category's reference level, if the shards were read from files."""
    withheld: tuple[int, ...] = ()
    """The entries of x whose errors are NaN as they would not be valid. The notes say why."""

    @property
    def x(self) -> Array:
        """The estimates."""
        return self.result.x

    @property
    def standard_errors(self) -> Array:
        """The roots of the covariance's diagonal."""
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    @property
    def numbers_sent(self) -> int:
        """The numbers in `traffic`."""
        return self.traffic.numbers

    @property
    def n_hops(self) -> int:
        """The hops in `traffic`."""
        return self.traffic.hops

    @property
    def p_values(self) -> Array:
        """Two-sided, for Wald's test that each entry is 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            tail = -np.abs(self.x) / self.standard_errors
        is_normal = self.degrees_of_freedom == np.inf
        return 2 * (
            special.ndtr(tail) if is_normal else special.stdtr(self.degrees_of_freedom, tail)
        )

    def intervals(self, level: float = 0.95) -> Array:
        """Return Wald's confidence intervals, as a row of lower and upper end for each entry.

        Args:
            level: Their coverage, between 0 and 1.
        """
        if not 0 < checks.real("level", level) < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level}")
        upper = (1 + level) / 2
        is_normal = self.degrees_of_freedom == np.inf
        reach = (
            special.ndtri(upper) if is_normal else special.stdtrit(self.degrees_of_freedom, upper)
        )
        return self.x[:, None] + reach * np.outer(self.standard_errors, [-1, 1])

    def _rows(self, level: float) -> list[dict[str, Any]]:
        """With a ratio, the interval is that of the ratio. An intercept then has none."""
        rows = []
        estimate = "refit estimate" if self.is_refit else "estimate"
        columns = (self.names, self.x, self.standard_errors, self.p_values, self.intervals(level))
        for place, (name, x, error, p, ends) in enumerate(zip(*columns, strict=True)):
            row = {"feature": name, estimate: x, "std. error": error, "p-value": p}
            if self.ratio_name is not None:
                is_feature = place < self.result.n_features
                with np.errstate(over="ignore"):
                    row[self.ratio_name], *ends = np.exp([x, *ends]) if is_feature else [None] * 3
            row |= {f"{100 * level:g}% low": ends[0], f"{100 * level:g}% high": ends[1]}
            if not np.isnan(error) or place in self.withheld:
                rows.append({key: _plain(value) for key, value in row.items()})
        return rows

    @property
    def _design(self) -> dict[str, str]:
        references = ", ".join(f"{level} for {name}" for name, level in self.references) or "none"
        return {"strata": self.strata, "weighting": self.weighting, "reference levels": references}

    @property
    def _caption(self) -> list[str]:
        events = "" if self.n_events is None else f" with {self.n_events:,.10g} events"
        facts = f"Standard errors are {_TITLES[self.kind]}, from {self.n_rows:,.10g} rows{events}."
        if np.isfinite(self.deviance):
            facts += f" The deviance is {self.deviance:.6g}."
        design = " ".join(f"{name.capitalize()}: {text}." for name, text in self._design.items())
        return [facts, design, *self.notes]

    @property
    def _caption_as_columns(self) -> dict[str, Any]:
        counts = {"rows": self.n_rows, "events": self.n_events}
        rounded = {name: round(count, 9) for name, count in counts.items() if count is not None}
        return {"errors": self.kind, **rounded, **self._design, "notes": " ".join(self.notes)}

    def table(self, format: str = "text", level: float = 0.95) -> str:
        """Return the estimates with their errors, p-values and intervals.

        Args:
            format: "text", "markdown" or "latex", which end with the design and any notes; or "csv"
                or "json", which have those as further columns.
            level: The intervals' coverage. They are those of the ratios, where there are any.
        """
        rows = self._rows(level)
        if checks.choice("format", format, formats.FORMATS) in ("csv", "json"):
            return formats.render([row | self._caption_as_columns for row in rows], format)
        for row in rows:
            is_tiny = row["p-value"] is not None and row["p-value"] < _LEAST_SHOWN_P
            row["p-value"] = formats.Below(_LEAST_SHOWN_P) if is_tiny else row["p-value"]
        caption = (formats.escaped(line, format) for line in self._caption)
        return "\n\n".join((formats.render(rows, format, n_digits=4), "\n".join(caption)))

    def save(self, path: FilePath, level: float = 0.95) -> None:
        """Write the table.

        Args:
            path: A file that ends in .txt, .csv, .json, .md or .tex.
            level: The intervals' coverage.
        """
        formats.write(path, self.table(formats.format_of(path), level))

    def plot(self, path: FilePath | None = None, level: float = 0.95) -> Any:
        """Return a forest plot of the features, as a matplotlib figure.

        Args:
            path: Where to save it too.
            level: The intervals' coverage.
        """
        shown = np.flatnonzero(~np.isnan(self.standard_errors[: self.result.n_features]))
        points = np.column_stack((self.x, self.intervals(level)))[shown]
        label = f"{self.ratio_name or 'coefficient'}, with its {100 * level:g}% interval"
        if self.is_refit:
            label += "\nrefit on the chosen features"
        shows_ratios = self.ratio_name is not None
        if not len(shown):
            raise ValueError("no feature has a standard error, so there is nothing to draw")
        if shows_ratios:
            points = np.exp(points)
        names = [formats.printable(self.names[place]) for place in shown]
        return plots.plot_forest(names, points, label, shows_ratios, path)

    def __repr__(self) -> str:
        return self.table()


def _plain(value: Any) -> Any:
    if isinstance(value, np.floating):
        return None if np.isnan(value) else float(value)
    return value
