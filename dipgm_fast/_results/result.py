"""What a solve returns, and its stored form."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, softmax

from .._base import checks
from .._base.checks import Array
from .._base.deferred import EqualRows, all_made, on_demand
from .._base.warnings import warn
from .._data import archive
from .._data.archive import FilePath
from .._data.categories import features_in
from .outcome import Outcome, outcome_of
from .traffic import Traffic

FORMAT_VERSION = 5
ALONG_TREE = ("newton", "interior", "dual", "columns")
"""These routes sum along a tree, and all agents have the same x on them."""
_HISTORY = "history/"
_STATES = "states/"


@on_demand("x_agents", "dual", "history", "traffic")
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of a solve. Pass it as `x0` to start another from its whole state.

    Examples:
        >>> dg.solve(problem, network).predict(X)
    """

    x: Array
    """The answer, with exact zeros where the penalty makes them. An intercept is its last entry."""
    x_agents: Array
    """The method's iterate, one row per agent."""
    converged: bool
    """Whether x is the optimum or, if the problem is not convex, a stationary point."""
    status: str
    """How the run ended, as a sentence with any advice."""
    objective: float
    """The sum of all agents' losses and penalties at x."""
    optimality: dict[str, float] | None = None
    """What the certificate measured at x, all relative: "stationarity", "subgradient",
    "infeasibility", "objective_excess" and "error". If the last is only passed on from the solver,
    it is also there as "solver_error". It is empty if the run ended without that test, as at
    `x_ref` or `max_iter`, and None in a result of format version 1 or 2.
    """
    n_iter: int
    """Rounds: one gradient per agent plus the method's exchange."""
    n_exchanges: int
    """Times that every agent sent one vector to each neighbour."""
    n_hops: int | None = None
    """The longest chain of messages, each waiting for the one before, on which the iterates depend.
    None in a result of format version 1 or 2.
    """
    traffic: dict[str, Traffic] | None = None
    """All that crossed an edge, under "method", "set-up" and "stopping". None as for `n_hops`."""
    n_inner: int
    """Inner iterations, summed over agents and rounds."""
    history: dict[str, Array]
    """An array over the rounds for each measure, by name."""
    method: str
    """The name of the method that was asked for."""
    route: str
    """The method that ran last: for "auto", one of its routes, or "tripd"."""
    exact: bool
    """False for a method that by its nature ends near the optimum, not at it."""
    n_inner_capped: int
    """Inner loops that hit their cap before their tolerance."""
    n_gradients: int
    """Local gradients, summed over agents."""
    numbers_sent: int
    """The numbers on which the iterates depend, sent along edges in both directions."""
    bits_sent: int = 0
    """64 for a plain number. Indices, scales and acknowledgements count."""
    rows_touched: int | None = None
    """Rows that went into gradients, summed over agents. None in a result of format version 1."""
    n_global_sums: int
    """Numbers summed or compared over the whole network."""
    seconds: float
    """The wall time of the solve, with any compilation."""
    tau: Array | None
    """The steps that a named method used in its last round, one per agent."""
    beta: float | None
    """The dual step that a named method used, if it has one."""
    dual: Array
    """λ, one row per agent, or zeros for a method that has none."""
    loss: str
    """The loss's name."""
    n_features: int
    """The number of columns of X."""
    classes: Array | None
    """The labels in order, for a loss that classifies."""
    feature_names: list[str] | None = None
    """The columns' names, if the data had any."""
    intercepts: Array | None = None
    """With `intercept="agent"`, each agent's own. It is NaN for one whose rows have no weight."""
    _inner_state: Array
    _hints: dict[str, float]
    _states: dict[str, Array] = dataclasses.field(default_factory=dict)
    """What a named method keeps besides x and the dual, for a warm start."""
    _timing: list[float] = dataclasses.field(default_factory=list)
    """How many messages had to wait for one another, and their bits."""
    _source: dict[str, Any] = dataclasses.field(default_factory=dict)
    """How the command line read the training file, so that `dipgm predict` reads the next alike."""

    @property
    def _carried(self) -> "Carried":
        return Carried(self._inner_state, self._hints, self._source, self._states)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the run."""
        return self.status.startswith(Outcome.INTERRUPTED.value)

    @property
    def outcome(self) -> Outcome:
        """How the run ended, for programs.

        `status` says the same in a sentence, with any advice.
        """
        return outcome_of(self.status)

    @property
    def _blocks(self) -> Array:
        return (
            self.x.reshape(len(self.classes), -1)
            if self.loss == "multinomial" and self.classes is not None
            else self.x
        )

    @property
    def coef(self) -> Array:
        """x without the intercept. For the multinomial loss, one row for each class."""
        return self._blocks[..., : self.n_features]

    @property
    def intercept(self) -> Any:
        """A number, 0 if there is none. For the multinomial loss, one for each class.

        If each agent has its own, it is the mean of those that are finite.
        """
        if self.intercepts is not None:
            return usual_intercept(self)
        intercepts = self._blocks[..., self.n_features :].sum(axis=-1)
        return intercepts if intercepts.ndim else float(intercepts)

    def _intercepts_for(self, agents: Any, n_rows: int) -> Any:
        if self.intercepts is None:
            return self.intercept
        places = checks.floats("agents", np.nan if agents is None else agents)
        places = np.nan_to_num(checks.spread("agents", places, n_rows, "rows"), nan=-1.0)
        if (places % 1).any():
            raise ValueError("agents must hold the agents' numbers, which are whole")
        return intercepts_of_rows(self.intercepts, self.intercept, places.astype(np.intp))

    def decision_function(self, X: Any, offset: Any = 0.0, *, agents: Any = None) -> Array:
        """Return the margin of each row.

        Args:
            X: The rows. A data frame's columns are matched by name.
            offset: What is added to the margins: one number, or one for each row.
            agents: If each agent has its own intercept, the number of the rows' agent, or of each
                row's. Rows of an unknown agent, such as −1 or None, get the mean of the agents'
                intercepts, with a warning.
        """
        X = features_in(X, self.feature_names, self._source)
        rows = checks.sparse_matrix("X", X) if sp.issparse(X) else checks.finite("X", X, (2,))
        n_rows, n_columns = rows.shape
        if n_columns != self.n_features:
            raise ValueError(f"X has {n_columns} features, but the result has {self.n_features}")
        offset = checks.spread("offset", checks.finite("offset", offset, (0, 1)), n_rows, "rows")
        margins = rows @ self.coef.T + self._intercepts_for(agents, n_rows)
        return (margins.T + offset).T

    def predict(self, X: Any, offset: Any = 0.0, *, agents: Any = None) -> Array:
        """Return each row's label, or the mean of its target, or for Cox's loss its hazard ratio.

        Args:
            X, offset, agents: As for `decision_function`.
        """
        z = self.decision_function(X, offset, agents=agents)
        if self.classes is None:
            return mean_target(self.loss, z)
        return self.classes[z.argmax(axis=1) if z.ndim == 2 else (z > 0) * (len(self.classes) - 1)]

    def predict_proba(self, X: Any, offset: Any = 0.0, *, agents: Any = None) -> Array:
        """Return each row's probability of the larger label or, among many classes, of each.

        Args:
            X, offset, agents: As for `decision_function`.
        """
        if self.loss not in ("logistic", "multinomial"):
            raise ValueError(
                f"probabilities need the logistic loss or the multinomial one, not {self.loss}"
            )
        z = self.decision_function(X, offset, agents=agents)
        return softmax(z, axis=1) if z.ndim == 2 else expit(z)

    def simulated_seconds(self, latency: float, bandwidth: float) -> float:
        """Return the time that the messages would take.

        Links work side by side. An exchange waits once, and a pass along a tree once for each
        level.

        Args:
            latency: The seconds that a message takes on one link.
            bandwidth: The bits that a link carries in a second.
        """
        waits, bits = self._timing or (self.n_exchanges, 64 * len(self.x) * self.n_exchanges)
        rate = np.inf if bandwidth == np.inf else checks.real("bandwidth", bandwidth, positive=True)
        return waits * checks.real("latency", latency) + bits / rate

    def plot(self, path: FilePath | None = None) -> Any:
        """Return a matplotlib figure of the history.

        Args:
            path: Where to save it too.
        """
        from .plots import plot_history

        return plot_history(self.method, self.history, path)

    def save(self, path: FilePath) -> None:
        """Write the whole result, atomically.

        Args:
            path: The file, which gets exactly this name.
        """
        archive.write(path, "result", FORMAT_VERSION, *stored_form(self))

    __getstate__ = all_made

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_upgraded(state))

    @property
    def _title(self) -> str:
        return self.method if self.route == self.method else f"{self.method} by {self.route}"

    def __repr__(self) -> str:
        return (
            f"Result({self._title}: {self.status}, {self.n_iter} rounds, objective"
            f" {self.objective:.10g}, {np.count_nonzero(self.coef)} of {self.coef.size}"
            " coefficients non-zero)"
        )


def new_result(**fields: Any) -> Result:
    """Return a result with every field given. A frozen class's own constructor sets each slowly."""
    assert fields.keys() == Result.__dataclass_fields__.keys()
    result = object.__new__(Result)
    vars(result).update(fields)
    return result


def without_agents(result: Result, n_agents: int) -> Result:
    """Return one that is about as large as its x, which all agents hold, with a dual of 0."""
    slim = {
        "x_agents": EqualRows(result.x, n_agents),
        "dual": EqualRows(np.zeros(1), n_agents, len(result.x)),
        "history": {name: column[-1:].copy() for name, column in result.history.items()},
        "_inner_state": np.zeros(0),
        "_states": {},
        "_hints": {},
    }
    return new_result(**vars(result) | slim)


def _upgraded(fields: dict[str, Any]) -> dict[str, Any]:
    """With what earlier versions lacked."""
    route = "accelerated" if fields["method"] == "auto" else fields["method"]
    later: dict[str, Any] = {
        "feature_names": None,
        "bits_sent": 64 * fields["numbers_sent"],
        "rows_touched": None,
        "_timing": [],
        "n_hops": None,
        "traffic": None,
        "optimality": None,
        "intercepts": None,
        "_states": {},
    }
    if fields.get("traffic") is not None:
        amounts = {name: Traffic(*amount) for name, amount in fields["traffic"].items()}
        fields = fields | {"traffic": amounts}
    return {"route": route} | later | fields


class Carried(NamedTuple):
    """What a result keeps for this package alone."""

    inner_state: Array
    hints: dict[str, float]
    source: dict[str, Any]
    states: dict[str, Array]


def usual_intercept(result: Result) -> float:
    """Return the mean of the agents' finite intercepts, which serves for an unknown agent."""
    assert result.intercepts is not None
    finite = result.intercepts[np.isfinite(result.intercepts)]
    return float(finite.mean()) if len(finite) else 0.0


def intercepts_of_rows(intercepts: Array, usual: float, places: Array) -> Array:
    """Look up each row's intercept. A row whose place is not among them gets the usual one."""
    is_known = (places >= 0) & (places < len(intercepts))
    own = np.where(is_known, intercepts[np.where(is_known, places, 0)], np.nan)
    if n_unknown := np.count_nonzero(np.isnan(own)):
        warn(
            f"{n_unknown:,} rows are of no agent that was fitted, so they get the mean of the"
            " agents' intercepts; name each row's agent with `agents`",
            UserWarning,
        )
    return np.where(np.isnan(own), usual, own)


def carried_by(result: Result) -> Carried:
    return result._carried  # noqa: SLF001


def mean_target(loss: str, z: Array) -> Array:
    """Return the mean of a regression's target at a margin, or for Cox's loss the hazard ratio."""
    with np.errstate(over="ignore", divide="ignore"):
        if loss in ("poisson", "gamma", "cox"):
            return np.exp(z)
        return 1 / z if loss == "negative-log" else z


def stored_form(result: Result) -> tuple[dict[str, Any], dict[str, Array]]:
    values = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    arrays = {_HISTORY + name: column for name, column in values.pop("history").items()}
    arrays |= {_STATES + name: state for name, state in values.pop("_states").items()}
    arrays |= {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    return {"fields": {name: value for name, value in values.items() if name not in arrays}}, arrays


def load_result(path: FilePath) -> Result:
    """Read what `Result.save` or `dipgm solve --out` wrote.

    Args:
        path: The file. Its content says what it is, and not its name.

    Examples:
        >>> dg.solve(problem, network).save("fit.npz")
        >>> dg.load_result("fit.npz")
    """
    with open(path, "rb") as file:
        start = file.read(8)
    if start == b"feature,":
        raise ValueError(
            f"{path} is a table of coefficients; only .npz and .json hold a whole result"
        )
    header, arrays = (archive.read_json if start.startswith(b"{") else archive.read)(
        path, "result", FORMAT_VERSION
    )
    return restored(str(path), header, arrays)


def restored(source: str, header: dict[str, Any], arrays: dict[str, Array]) -> Result:
    def taken(prefix: str) -> dict[str, Array]:
        names = [name for name in arrays if name.startswith(prefix)]
        return {name.removeprefix(prefix): arrays.pop(name) for name in names}

    groups = {"history": taken(_HISTORY), "_states": taken(_STATES)}
    try:
        return Result(**_upgraded(header["fields"] | arrays | groups))
    except (KeyError, TypeError) as error:
        raise ValueError(f"{source} is a damaged result: {error}") from None
