"""The same solve over MPI, each rank holding a block of agents."""

import dataclasses
from typing import Any

import numpy as np

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:
    raise ImportError(
        f"MPI runs need mpi4py (the `mpi` extra) and an MPI library such as mpich: {error}"
    ) from error

from ._base import checks
from ._communication import job
from ._communication.ranks import Ranks
from ._engine import fingerprint
from ._engine.inner import as_inner, describe_inner
from ._inference.infer import Question, infer_among
from ._methods import registry
from ._methods.generators import UserMethod
from ._model.conditions import Conditions
from ._model.described import stable_key
from ._model.network import Network
from ._model.problem import Problem, ProblemData, data_of
from ._results.inference import Inference
from ._results.result import Result
from ._rows.intake.labels import sorted_classes
from ._solving.arguments import SolveArguments, check_pair
from ._solving.solve import solve_among

__all__ = ["block", "infer", "solve"]


# A longer value in an error would be a digest, which tells the reader nothing.
_LONGEST_SHOWN = 40

job.watch_for_departure()


def block(n_agents: int, comm: Any = None) -> slice:
    """Return this rank's agents, when they are shared out evenly.

    Args:
        n_agents: The number of agents on all ranks.
        comm: The communicator, by default the world's.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if checks.integer("n_agents", n_agents, 1) < comm.size:
        raise ValueError(f"{comm.size} ranks need at least as many agents, not {n_agents}")
    return slice(n_agents * comm.rank // comm.size, n_agents * (comm.rank + 1) // comm.size)


def solve(
    problem: Problem,
    network: Network,
    method: str | UserMethod = "auto",
    *,
    comm: Any = None,
    **options: Any,
) -> Result:
    """Solve over MPI. Call it on every rank.

    Every rank gets the answer `x` and the network's counts, and its own agents' `x_agents`. An
    error on one rank ends them all.

    Args:
        problem: That of this rank's own agents, which are consecutive in rank order.
        network: The whole network.
        method: As for `dipgm_fast.solve`.
        comm: The communicator, by default the world's.
        options: Those of `dipgm_fast.solve`. `tau` and `x0` may cover all agents or this rank's.
    """
    with job.joined(MPI.COMM_WORLD if comm is None else comm) as ranks:
        arguments = SolveArguments.from_keywords(options | {"method": method})
        _require_agreement(
            ranks, ranks.together(lambda: _shared_facts(problem, network, arguments))
        )
        if ranks.combine(arguments.callback is not None, max):
            arguments = dataclasses.replace(
                arguments, callback=arguments.callback or (lambda progress: None)
            )
        return solve_among(ranks, _as_block(ranks, data_of(problem), network), network, arguments)


def infer(
    problem: Problem,
    network: Network,
    result: Result,
    covariance: str = "model",
    *,
    refit: bool = False,
    use_t: bool | None = None,
    comm: Any = None,
) -> Inference:
    """Find standard errors. Call it on every rank, all of which get them.

    Args:
        problem, network, result: Those of this rank's `solve`.
        covariance, refit, use_t: As for `dipgm_fast.infer`.
        comm: The communicator, by default the world's.
    """
    question = Question(covariance, refit, use_t)

    def shared_facts() -> dict[str, Any]:
        checks.instance("result", result, Result)
        facts = {"result": fingerprint.digest(result.x)} | vars(question)
        return _shared_facts(problem, network, SolveArguments()) | facts

    with job.joined(MPI.COMM_WORLD if comm is None else comm) as ranks:
        _require_agreement(ranks, ranks.together(shared_facts))
        block = _as_block(ranks, data_of(problem), network)
        return infer_among(ranks, block, network, result, question)


def _shared_facts(problem: Problem, network: Network, arguments: SolveArguments) -> dict[str, Any]:
    check_pair(problem, network)
    bound = data_of(problem).bound
    tau = arguments.tau(1) if callable(arguments.tau) else arguments.tau
    x_ref = arguments.x_ref
    if x_ref is not None:
        x_ref = fingerprint.digest(bound.point("x_ref", x_ref))
    return {
        "network": fingerprint.network_digest(network),
        "number of features": problem.n_features,
        "names of the features, or their order": fingerprint.digest(problem.feature_names),
        "loss": stable_key(problem.loss),
        "l2": problem.l2,
        "smooth_penalty": fingerprint.term_key(bound.smooth),
        "intercept": problem.intercept,
        "agent_weights": bound.smooth.by_rows,
        "method": registry.find(arguments.method).name,
        "tau": tau if np.asarray(tau).ndim == 0 else "one per agent",
        "x_ref": x_ref,
        "kind of x0": (arguments.x0 is None, isinstance(arguments.x0, Result)),
        "inner": describe_inner(as_inner(arguments.inner)),
        "use of a checkpoint": arguments.checkpoint is not None,
        "method's options": fingerprint.digest(sorted(arguments.options.items())),
        "conditions or batch_size": fingerprint.conditions_digest(
            arguments.conditions or Conditions(), arguments.batch_size
        ),
        "beta": arguments.beta,
        "latency": arguments.latency,
        "tol": arguments.tol,
        "max_iter": arguments.max_iter,
        "history": arguments.history,
        "callback_every": arguments.callback_every,
    }


def _require_agreement(ranks: Ranks, facts: dict[str, Any]) -> None:
    first = ranks.combine(facts, lambda earlier, later: earlier)
    differences = [(ranks.rank, name, facts[name]) for name in first if facts[name] != first[name]]
    for rank, name, value in ranks.combine(
        differences[:1], lambda earlier, later: earlier or later
    ):
        shown = "" if len(str(value)) > _LONGEST_SHOWN else f": {first[name]} and {value}"
        raise ValueError(f"ranks 0 and {rank} disagree on the {name}{shown}")


def _as_block(ranks: Ranks, problem: ProblemData, network: Network) -> ProblemData:
    """Return the problem with the labels and row weights of the whole, which no rank
    knows alone.
    """
    smooth = problem.bound.smooth
    classes = None
    mean_weight = 1.0
    if smooth.classes is not None:
        classes = sorted_classes(
            ranks.combine(set(smooth.classes.tolist()), set.union),
            "the ranks' y",
            smooth.loss.has_classes,
        )
    if smooth.by_rows:
        mean_weight = ranks.total(smooth.mean_weight * smooth.n_agents) / network.n_agents
    return problem.with_smooth(smooth.as_part_of(classes, mean_weight))
