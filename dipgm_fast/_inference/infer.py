"""infer(): checks that standard errors would be valid, and finds them."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._base.limits import require_memory
from .._base.warnings import diverted
from .._communication.communicator import Communicator
from .._communication.ledger import Purpose
from .._communication.processes import Processes
from .._model.conditions import PERFECT
from .._model.network import Network, graph_of
from .._model.penalties.holdings import read_holdings
from .._model.penalties.separable import Box
from .._model.problem import Problem, ProblemData, assemble, data_of
from .._results.inference import Inference
from .._results.paths import traffic_of
from .._results.result import Result
from .._results.traffic import Traffic, total_of
from .._smooth.terms import SmoothTerms
from .._solving.arguments import SolveArguments, check_pair
from .._solving.solve import solve_among
from .families import FAMILIES
from .sums import Request, Sums, dense_rows, own_sums

COVARIANCES = ("model", "robust", "clustered")
# With less curvature than this, in columns of unit size, a direction has none but for rounding.
_LEAST_EIGENVALUE = 1e-11
# A column takes part in such a direction if it has this share of it.
_LEAST_SHARE = 1e-3
# x must be within this share of a standard error of the optimum, or within the second share of x.
_MOST_SHARE_OF_ERROR = 0.05
_MOST_SHARE_OF_X = 1e-5
# With fewer clusters, or fewer rows for each agent's own intercept, the table carries a caution.
_ENOUGH_CLUSTERS = 30
_ENOUGH_ROWS_PER_INTERCEPT = 20
# A refit is solved far more tightly than the test of optimality above asks.
_REFIT_TOL = 1e-9
# About so many matrices of the covariance's size are held at once.
_N_MATRICES = 8
# An error names at most so many dependent columns, so that it stays readable.
_MOST_NAMED = 12


class Findings(NamedTuple):
    """What the root tells all agents. `dependent` lists entries of x, and may be empty."""

    covariance: Array
    dependent: Array
    is_optimal: bool
    deviance: float
    dispersion: float
    n_rows: float
    n_agents: float


def _has_penalty(problem: ProblemData) -> bool:
    for form in problem.bound.penalties.forms:
        own = form.separable()
        if (
            own is None
            or np.any(own.l1 + own.l2)
            or np.isfinite(np.append(own.lower, own.upper)).any()
        ):
            return True
    return problem.bound.smooth.l2 > 0


def _require_model(smooth: SmoothTerms, covariance: str) -> None:
    name = smooth.loss.name
    if not smooth.loss.has_rows:
        raise ValueError("a Quadratic loss has no rows, and so no standard errors")
    if smooth.model.term is not None:
        raise ValueError(
            "a smooth_penalty shrinks the coefficients, so they have no standard errors"
        )
    if smooth.loss.kink is not None:
        raise ValueError(
            f"the {name} loss is straight on both sides of a kink, so it has no Hessian from which"
            " to find standard errors; bootstrap the fit instead"
        )
    if smooth.loss.has_classes:
        raise ValueError(
            "multinomial coefficients are defined only up to a common shift, and so have no"
            " standard errors; fit a logistic model for each class against a reference"
        )
    if covariance == "model" and name not in FAMILIES and not smooth.loss.has_times:
        raise ValueError(f"the {name} loss is no likelihood, so it needs covariance='robust'")


def _require_fit(smooth: SmoothTerms, result: Result) -> None:
    checks.instance("result", result, Result)
    if not result.converged:
        raise ValueError(
            f"the result has not converged, so its errors are unknown: {result.status}"
        )
    has_own_intercepts = smooth.model.intercept == "agent"
    is_alike = result.loss == smooth.loss.name and len(result.x) == smooth.n
    if not is_alike or has_own_intercepts != (result.intercepts is not None):
        raise ValueError("the result is not that of this problem: its loss or its features differ")


def _refit(
    processes: Processes, problem: ProblemData, network: Network, result: Result
) -> tuple[ProblemData, Result]:
    """Fit the features that are not 0 without any penalty, and hold the others at 0."""
    smooth = problem.bound.smooth.without_ridge()
    reach = np.where(result.coef != 0, np.inf, 0.0)
    holdings = read_holdings(Box(-reach, reach), smooth.n_agents, smooth.n_inputs)
    unpenalized = assemble(problem.loss, smooth, holdings)
    with diverted():
        refitted = solve_among(
            processes, unpenalized, network, SolveArguments(tol=_REFIT_TOL, x0=result.x)
        )
    if refitted.interrupted:
        raise KeyboardInterrupt
    if not refitted.converged:
        raise ValueError(f"the refit without a penalty has not converged: {refitted.status}")
    return unpenalized, refitted


def _dependent(bread: Array) -> Array:
    """Return the columns that take part in a direction without curvature."""
    sizes = np.sqrt(np.maximum(bread.diagonal(), 0))
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(bread / sizes / sizes[:, None])
    flat = vectors[:, values < _LEAST_EIGENVALUE]
    return np.flatnonzero(np.linalg.norm(flat, axis=1) > _LEAST_SHARE)


def _n_parameters(smooth: SmoothTerms, n_kept: int, n_agents: float) -> float:
    return n_kept + n_agents * (smooth.model.intercept == "agent")


def _conclude(smooth: SmoothTerms, covariance: str, request: Request, sums: Sums) -> Findings:
    """Form the sandwich at the root, and test that x is the optimum.

    The sums are for centred columns, which changes only the intercept.
    """
    counts = sums.counts
    kept = request.kept
    bread = sums.bread.matrix
    facts = {"deviance": counts.deviance, "n_rows": counts.n_rows, "n_agents": counts.n_agents}
    if len(dependent := _dependent(bread)):
        return Findings(np.zeros(0), kept[dependent], False, dispersion=np.nan, **facts)
    n_free = counts.n_rows - _n_parameters(smooth, len(kept), counts.n_agents)
    family = FAMILIES.get(smooth.loss.name)
    with np.errstate(all="ignore"):
        has_dispersion = family is not None and family.has_dispersion
        dispersion = np.float64(counts.pearson) / n_free if has_dispersion else 1.0
        factor = dispersion if covariance == "model" else 1.0
        if covariance == "clustered":
            # The usual correction for G clusters, N rows and k parameters: G/(G − 1) · (N − 1)/(N −
            # k).
            for_clusters = np.float64(counts.n_agents) / (counts.n_agents - 1)
            factor = for_clusters * (counts.n_rows - 1) / n_free
    sizes = np.sqrt(bread.diagonal())
    inverse = np.linalg.inv(bread / sizes / sizes[:, None]) / sizes / sizes[:, None]
    if smooth.has_intercept:
        inverse[-1] -= request.centre @ inverse
    matrix = factor * (inverse @ sums.filling.matrix @ inverse.T)
    allowed = _MOST_SHARE_OF_ERROR * np.sqrt(np.abs(matrix.diagonal()))
    allowed += _MOST_SHARE_OF_X * np.linalg.norm(sizes * request.x[kept]) / sizes
    is_optimal = bool((np.abs(inverse @ sums.gradient) <= allowed).all())
    return Findings(matrix.ravel(), np.zeros(0), is_optimal, dispersion=float(dispersion), **facts)


def _find(
    communicator: Communicator, smooth: SmoothTerms, covariance: str, x: Array, kept: Array
) -> Findings:
    def job() -> Findings:
        # Any point near the data will do to keep the digits of columns that lie far from 0.
        centre = np.zeros(len(kept))
        if smooth.has_intercept:
            centre[:-1] = np.median(dense_rows(smooth, 0, kept)[:, :-1], axis=0)
        request = Request(x, kept, centre)
        return _conclude(smooth, covariance, request, communicator.ask(request))

    communicator.serve({Request: functools.partial(own_sums, smooth, covariance)})
    with communicator.purpose(Purpose.METHOD):
        findings = communicator.lead(job, Findings)
    communicator.stop_serving()
    return findings


def _require_valid(
    findings: Findings, names: list[str], n_parameters: float, covariance: str
) -> None:
    if len(findings.dependent):
        listed = ", ".join(repr(names[int(entry)]) for entry in findings.dependent[:_MOST_NAMED])
        raise ValueError(
            f"the columns {listed} are dependent, or constant where an intercept or a baseline"
            " takes their place, so they have no standard errors; drop one, or hold one level of"
            " each category as the reference (--reference)"
        )
    if findings.n_rows <= n_parameters:
        raise ValueError(
            f"{findings.n_rows:g} rows are too few for the errors of {n_parameters:g} parameters;"
            " sample weights count as repeats of their rows"
        )
    if covariance == "clustered" and findings.n_agents < 2:
        raise ValueError("errors that are clustered by agent need at least two agents")
    if not findings.is_optimal:
        raise ValueError(
            "the result is not the optimum of this problem; solve it, with a smaller tol"
        )


def _notes(smooth: SmoothTerms, findings: Findings, covariance: str, is_refit: bool) -> list[str]:
    notes = []
    if is_refit:
        notes.append(
            "This is a refit without the penalty, on the features that the penalty chose. Its"
            " errors and p-values do not allow for that choice, and so are optimistic."
        )
    if covariance == "clustered" and findings.n_agents < _ENOUGH_CLUSTERS:
        notes.append(f"With only {findings.n_agents:g} clusters, the errors are themselves rough.")
    is_small = findings.n_rows < _ENOUGH_ROWS_PER_INTERCEPT * findings.n_agents
    if smooth.model.intercept == "agent" and smooth.loss.classifies and is_small:
        notes.append(
            "With so few rows for each intercept, the coefficients are biased away from 0."
        )
    return notes


@dataclasses.dataclass(frozen=True)
class Question:
    """The arguments of `infer` after the result."""

    covariance: str = "model"
    refit: bool = False
    use_t: bool | None = None


def _chosen_columns(result: Result, has_intercept: bool) -> Array:
    """Return the columns whose coefficients a penalty has left non-zero, and the intercept's."""
    chosen = np.flatnonzero(np.append(result.coef != 0, [True] * has_intercept))
    if not len(chosen):
        raise ValueError("the penalty has chosen no feature, so there is nothing to refit")
    return chosen


def _ratio_name(smooth: SmoothTerms) -> str | None:
    """Return what exp(coefficient) is called under this loss, if it has a meaning."""
    if smooth.loss.has_times:
        return "hazard ratio"
    family = FAMILIES.get(smooth.loss.name)
    return None if family is None else family.ratio


def infer_among(
    processes: Processes, problem: ProblemData, network: Network, result: Result, question: Question
) -> Inference:
    """infer() for this process's agents."""
    smooth = problem.bound.smooth
    covariance = checks.choice("covariance", question.covariance, COVARIANCES)
    processes.place(network, smooth.n_agents)
    processes.together(lambda: _require_model(smooth, covariance))
    processes.together(lambda: _require_fit(smooth, result))
    communicator = Communicator(graph_of(network), PERFECT, processes)
    is_refit = bool(communicator.maximum(float(_has_penalty(problem))))
    if is_refit and not question.refit:
        raise ValueError(
            "a penalty or constraint selects and shrinks coefficients, so their standard errors"
            " would not be valid; refit=True (--refit) fits the chosen features again without it"
        )
    kept = np.arange(smooth.n)
    amounts = []
    if is_refit:
        kept = _chosen_columns(result, smooth.has_intercept)
        problem, result = _refit(processes, problem, network, result)
        amounts.append(traffic_of([result]) or Traffic())
    require_memory(
        8 * _N_MATRICES * len(kept) ** 2, f"the covariance of {len(kept):,} coefficients"
    )
    findings = _find(communicator, problem.bound.smooth, covariance, result.x, kept)

    names = [*(smooth.names or (f"x{j}" for j in range(smooth.n_inputs)))]
    names += ["(intercept)"] * smooth.has_intercept
    n_parameters = _n_parameters(smooth, len(kept), findings.n_agents)
    _require_valid(findings, names, n_parameters, covariance)
    matrix = np.full((smooth.n, smooth.n), np.nan)
    matrix[np.ix_(kept, kept)] = findings.covariance.reshape(len(kept), -1)
    is_clustered = covariance == "clustered"
    freedom = findings.n_agents - 1 if is_clustered else findings.n_rows - n_parameters
    uses_t = is_clustered if question.use_t is None else question.use_t
    sent = communicator.ledger.of_iterates()
    return Inference(
        result=result,
        names=names,
        covariance=(matrix + matrix.T) / 2,
        kind=covariance,
        deviance=findings.deviance,
        dispersion=findings.dispersion,
        n_rows=findings.n_rows,
        degrees_of_freedom=freedom if uses_t else np.inf,
        ratio_name=_ratio_name(smooth),
        is_refit=is_refit,
        notes=_notes(smooth, findings, covariance, is_refit),
        traffic=total_of([*amounts, Traffic(sent.numbers, sent.bits, sent.hops)]),
    )


def infer(
    problem: Problem,
    network: Network,
    result: Result,
    covariance: str = "model",
    *,
    refit: bool = False,
    use_t: bool | None = None,
) -> Inference:
    """Find standard errors, p-values and intervals, with one more sum along the tree.

    Sample weights are frequencies: a row of weight 2 counts as two rows. Where the errors would not
    be valid, as after a penalty or with dependent columns, a ValueError says why.

    Args:
        problem: The problem that was solved.
        network: The network over which the agents sum their terms.
        result: Its converged result.
        covariance: "model" trusts the loss as a likelihood. "robust" is the sandwich HC0.
            "clustered" lets the rows of an agent depend on one another.
        refit: After a penalty, fit the features that it chose again without it, and describe that.
        use_t: Whether to use Student's t and not the normal distribution. By default only the
            clustered covariance does, with one degree of freedom less than there are agents.

    Examples:
        >>> plain = dg.Problem(shards, dg.LeastSquares(), intercept=True, agent_weights="rows")
        >>> print(dg.infer(plain, network, dg.solve(plain, network)))
    """
    check_pair(problem, network)
    question = Question(covariance, refit, use_t)
    return infer_among(Processes(), data_of(problem), network, result, question)
