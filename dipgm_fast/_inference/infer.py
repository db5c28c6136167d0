"""infer(): checks that standard errors would be valid, and finds them."""

import dataclasses

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._base.limits import require_memory
from .._base.warnings import diverted
from .._communication.communicator import Communicator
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
from .coverage import FAIR_COVERAGE, LEAST_COVERAGE
from .families import FAMILIES
from .sandwich import Findings, find, has_small_strata, n_parameters
from .sums import Counts

COVARIANCES = ("model", "robust", "clustered")
# With fewer clusters, the table carries a caution.
_ENOUGH_CLUSTERS = 30
# A refit is solved far more tightly than the test of optimality above asks.
_REFIT_TOL = 1e-9
# About so many matrices of the covariance's size are held at once.
_N_MATRICES = 8
# An error names at most so many dependent columns, so that it stays readable.
_MOST_NAMED = 12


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


def _listed(names: list[str], entries: Array) -> str:
    return ", ".join(repr(names[int(entry)]) for entry in entries[:_MOST_NAMED])


def _rests_on_events(smooth: SmoothTerms) -> bool:
    return smooth.loss.has_times or smooth.loss.escape is not None


def _require_enough(smooth: SmoothTerms, counts: Counts, covariance: str) -> None:
    if smooth.loss.has_times and not counts.n_events:
        raise ValueError("no row has an event, so there is no hazard to estimate")
    if smooth.loss.has_times and covariance == "robust" and has_small_strata(smooth, counts):
        raise ValueError(
            "in strata of so few rows, the rows' scores depend on one another and robust errors are"
            " too small; use covariance='clustered' or 'model'"
        )
    if covariance != "clustered":
        return
    if counts.n_agents < 2:
        raise ValueError("errors that are clustered by agent need at least two agents")
    n_informative = counts.n_with_events
    if smooth.loss.classifies:
        n_informative = min(n_informative, counts.n_with_others)
    if _rests_on_events(smooth) and n_informative < 2:
        raise ValueError(
            "all the events, or all the rows of a class, are at one site, so errors that are"
            " clustered by site cannot be found; use covariance='robust'"
        )


def _require_valid(findings: Findings, names: list[str], n_fitted: float) -> None:
    if len(findings.dependent):
        raise ValueError(
            f"the columns {_listed(names, findings.dependent)} are dependent, or constant where an"
            " intercept or a baseline takes their place, so they have no standard errors; drop one,"
            " or hold one level of each category as the reference (--reference)"
        )
    if (n_rows := findings.counts.n_rows) <= n_fitted:
        raise ValueError(
            f"{n_rows:g} rows are too few for the errors of {n_fitted:g} parameters;"
            " sample weights count as repeats of their rows"
        )
    if not findings.is_optimal:
        raise ValueError(
            "the result is not the optimum of this problem; solve it, with a smaller tol"
        )
    if findings.is_perfect:
        raise ValueError(
            "the fit is perfect: its residuals are no larger than rounding or the solver's own"
            " error, and so give no standard errors; if the data do have noise, use a smaller tol"
        )


def _doubts(
    smooth: SmoothTerms, coverages: Array, names: list[str], kept: Array, covariance: str
) -> list[str]:
    units = "sites" if covariance == "clustered" else "rows"
    if _rests_on_events(smooth):
        units += " or events"
    if smooth.loss.name == "huber":
        units += ", as only rows within Huber's corner count; set delta near the residuals' size"
    notes = []
    if len(withheld := kept[coverages < LEAST_COVERAGE]):
        notes.append(
            f"The errors of {_listed(names, withheld)} are withheld: they rest on too few {units}."
        )
    is_rough = (coverages >= LEAST_COVERAGE) & (coverages < FAIR_COVERAGE)
    if is_rough.any():
        notes.append(
            f"The 95% intervals of {_listed(names, kept[is_rough])} may cover only"
            f" {coverages[is_rough].min():.0%}: they rest on few {units}."
        )
    return notes


def _notes(smooth: SmoothTerms, counts: Counts, covariance: str, is_refit: bool) -> list[str]:
    notes = []
    if is_refit:
        notes.append(
            "This is a refit without the penalty, on the features that the penalty chose. Its"
            " errors and p-values do not allow for that choice, and so are optimistic."
        )
    if covariance == "clustered" and counts.n_agents < _ENOUGH_CLUSTERS:
        notes.append(f"With only {counts.n_agents:g} clusters, the errors are themselves rough.")
    if has_small_strata(smooth, counts) and covariance != "model":
        notes.append("The sites are small, so the errors allow for what their baselines absorb.")
    if has_small_strata(smooth, counts) and smooth.loss.classifies:
        notes.append(
            "With so few rows for each intercept, the coefficients are biased away from 0."
        )
    if smooth.loss.has_times and counts.n_weighted:
        notes.append("An event of weight 2 is not two tied events, as a repeated row would be.")
    return notes


def _strata(smooth: SmoothTerms, counts: Counts) -> str:
    if not smooth.has_strata or counts.n_agents == 1:
        return "none"
    units = "shards of one data set" if smooth.model.origin.is_split else "sites"
    baseline = "baseline hazard" if smooth.loss.has_times else "intercept"
    return f"{counts.n_agents:g} {units}, each with its own {baseline}"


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
    findings = find(communicator, problem.bound.smooth, covariance, result.x, kept)

    names = [*(smooth.names or (f"x{j}" for j in range(smooth.n_inputs)))]
    names += ["(intercept)"] * smooth.has_intercept
    counts = findings.counts
    n_fitted = n_parameters(smooth, len(kept), counts)
    _require_enough(smooth, counts, covariance)
    _require_valid(findings, names, n_fitted)
    matrix = np.full((smooth.n, smooth.n), np.nan)
    matrix[np.ix_(kept, kept)] = findings.covariance.reshape(len(kept), -1)
    withheld = kept[findings.coverages < LEAST_COVERAGE]
    matrix[withheld] = np.nan
    notes = _doubts(smooth, findings.coverages, names, kept, covariance)
    has_events = smooth.loss.has_times or smooth.loss.classifies
    is_pooled = smooth.by_rows or counts.n_agents == 1
    is_clustered = covariance == "clustered"
    freedom = counts.n_agents - 1 if is_clustered else counts.n_rows - n_fitted
    uses_t = is_clustered if question.use_t is None else question.use_t
    sent = communicator.ledger.of_iterates()
    return Inference(
        result=result,
        names=names,
        covariance=(matrix + matrix.T) / 2,
        kind=covariance,
        deviance=counts.deviance,
        dispersion=findings.dispersion,
        n_rows=counts.n_rows,
        degrees_of_freedom=freedom if uses_t else np.inf,
        ratio_name=_ratio_name(smooth),
        is_refit=is_refit,
        notes=_notes(smooth, counts, covariance, is_refit) + notes,
        n_events=counts.n_events if has_events else None,
        strata=_strata(smooth, counts),
        weighting="every row counts alike" if is_pooled else "every site counts equally",
        references=smooth.model.origin.references,
        withheld=tuple(withheld.tolist()),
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
    """Find standard errors, p-values and intervals, with one or two more sums along the tree.

    Sample weights are frequencies: a row of weight 2 counts as two rows, except that under Cox's
    loss its event is not tied with itself. Where the errors would not be valid, as after a penalty
    or with dependent columns, a ValueError says why. One that rests on too few rows or sites is
    NaN, and a note says so.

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
