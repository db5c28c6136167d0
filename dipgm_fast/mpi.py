"""The same solve over MPI, each rank holding a block of agents."""

import atexit
import dataclasses
import dis
import functools
import inspect
import sys
import threading
import traceback
from typing import Any, NoReturn

import numpy as np

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:
    raise ImportError(
        f"MPI runs need mpi4py (the `mpi` extra) and an MPI library such as mpich: {error}"
    ) from error

from ._base import checks
from ._binding.labels import sorted_classes
from ._engine import fingerprint
from ._engine.inner import as_inner, describe_inner
from ._engine.ranks import Ranks, abort, all_come, joined
from ._methods import registry
from ._methods.generators import UserMethod
from ._model.conditions import Conditions
from ._model.described import stable_key
from ._model.network import Network
from ._model.problem import Parts, Problem, parts_of
from ._results.result import Result
from ._solving.call import Call, check_pair
from ._solving.solve import solve_among

__all__ = ["block", "solve"]


_statuses: list[Any] = []


def _note_exits() -> None:
    """Python tells exit handlers nothing of the status."""
    plain_exit = sys.exit

    @functools.wraps(plain_exit)
    def noted_exit(status: Any = None, /) -> NoReturn:
        if threading.current_thread() is threading.main_thread():
            _statuses.append(status)
        plain_exit(status)

    sys.exit = noted_exit


def _is_one_of_several() -> bool:
    return MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1


@atexit.register
def _leave_nobody_waiting() -> None:
    """A rank that fails alone, say while building its Problem, would wait in MPI_Finalize for ranks
    that await it.
    """
    has_died = hasattr(sys, "last_value") and not hasattr(sys, "ps1")
    # The outermost frame's last instruction shows whether the program ran to its end after all.
    was_left = not dis.opname[_PROGRAM.f_code.co_code[_PROGRAM.f_lasti]].startswith("RETURN")
    has_failed = was_left and bool(_statuses) and _statuses[-1] not in (None, 0)
    if _is_one_of_several() and (has_died or (has_failed and not all_come(MPI.COMM_WORLD))):
        abort(MPI.COMM_WORLD)


_PROGRAM = list(traceback.walk_stack(inspect.currentframe()))[-1][0]
if _is_one_of_several():
    _note_exits()


def block(n_agents: int, comm: Any = None) -> slice:
    """This rank's agents, when they are shared out evenly."""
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
    """Call on every rank, with a Problem of its own agents, consecutive in rank order, and the
    whole network.

    The other arguments are those of `dipgm_fast.solve`; `tau` and `x0` may cover all agents or this
    rank's. Every rank gets the answer `.x` and the network's counts, and its own agents'
    `.x_agents`. An error on one rank ends them all.
    """
    with joined(MPI.COMM_WORLD if comm is None else comm) as ranks:
        call = Call.from_keywords(options | {"method": method})
        _require_agreement(ranks, ranks.together(lambda: _shared_facts(problem, network, call)))
        if ranks.max(call.callback is not None):
            call = dataclasses.replace(call, callback=call.callback or (lambda progress: None))
        return solve_among(ranks, _as_block(ranks, parts_of(problem), network), network, call)


def _shared_facts(problem: Problem, network: Network, call: Call) -> dict[str, Any]:
    check_pair(problem, network)
    bound = parts_of(problem).bound
    return {
        "network": fingerprint.network_digest(network),
        "number of features": problem.n_features,
        "names of the features, or their order": problem.feature_names,
        "loss": stable_key(problem.loss),
        "l2": problem.l2,
        "intercept": problem.intercept,
        "agent_weights": bound.smooth.by_rows,
        "method": registry.find(call.method).name,
        "tau": call.tau if np.asarray(call.tau).ndim == 0 else "one per agent",
        "x_ref": None
        if call.x_ref is None
        else fingerprint.digest(bound.point("x_ref", call.x_ref)),
        "kind of x0": (call.x0 is None, isinstance(call.x0, Result)),
        "inner": describe_inner(as_inner(call.inner)),
        "use of a checkpoint": call.checkpoint is not None,
        "method's options": fingerprint.digest(sorted(call.options.items())),
        "conditions or batch_size": fingerprint.conditions_digest(
            call.conditions or Conditions(), call.batch_size
        ),
        "beta": call.beta,
        "tol": call.tol,
        "max_iter": call.max_iter,
        "history": call.history,
        "callback_every": call.callback_every,
    }


def _require_agreement(ranks: Ranks, facts: dict[str, Any]) -> None:
    first, *others = ranks.gather(facts)
    for rank, theirs in enumerate(others, 1):
        for name, value in first.items():
            if theirs[name] != value:
                shown = "" if len(str(value)) > 40 else f": {value} and {theirs[name]}"
                raise ValueError(f"ranks 0 and {rank} disagree on the {name}{shown}")


def _as_block(ranks: Ranks, problem: Parts, network: Network) -> Parts:
    """The problem with the labels and the row weights of the whole, which one rank cannot know
    alone.
    """
    smooth, classes, mean_weight = problem.bound.smooth, None, 1.0
    if smooth.classes is not None:
        classes = sorted_classes(
            set().union(*ranks.gather(smooth.classes.tolist())),
            "the ranks' y",
            smooth.loss.has_classes,
        )
    if smooth.by_rows:
        mean_weight = ranks.sum(smooth.mean_weight * smooth.n_agents) / network.n_agents
    return problem.with_smooth(smooth.as_part_of(classes, mean_weight))
