"""The whole state of a run on disk, from which it continues with the same bits."""

import collections
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

from dipgm_kernels.compiler.records import Record

from .._base.checks import Array
from .._base.warnings import warn
from .._communication.ledger import BITS_PER_NUMBER, ROWS, Account, Purpose
from .._data import archive
from .._data.archive import FilePath
from .._smooth.lipschitz import had_other_constants
from .._smooth.strata import StratumTerms
from . import fingerprint
from .context import SolveContext
from .history import History
from .inner import describe_inner
from .run import Run, Saved

FORMAT_VERSION = 6
# These belong to the call, not to the state: a resumed run may ask for another tolerance.
_NOT_STATE = ("tol", "reference_size")
_STATE = "state/"
_CHOICE = "choice of steps, options or start"


class Resumption(NamedTuple):
    """What a run must be built with before it can be restored."""

    caps: Array
    route: str


class Checkpoint:
    """Writes and reads a run's state.

    That is one file or, under MPI, two for each rank, written in turn so that all ranks share a
    round.
    """

    def __init__(self, path: FilePath, every: float, method: str, context: SolveContext) -> None:
        self._processes = context.processes
        self._problem = context.problem
        self._has_given_steps = context.tau is not None or context.beta is not None
        self._every = every
        self._last_time = time.monotonic()
        self._turn = 0
        processes = context.processes
        base = os.fspath(path)
        self._paths = [base]
        if processes.size > 1:
            self._paths = [f"{base}.rank{processes.rank}{turn}" for turn in "ab"]
        processes.together(lambda: archive.require_writable("checkpoint", self._paths[0]))
        options: list[Any] = [
            context.tau,
            context.beta,
            describe_inner(context.inner),
            sorted(context.options.items()),
        ]
        if context.tau_of_round is not None:
            options.append(context.tau_of_round(2))
        self._identity = {
            "number of ranks": processes.size,
            "problem": fingerprint.problem_digest(context.problem),
            "network": fingerprint.network_digest(context.network),
            "method": method,
            _CHOICE: fingerprint.digest([*options, context.start.x]),
        }
        self._identity["choice of conditions or batch_size"] = fingerprint.conditions_digest(
            context.conditions, context.batch_size
        )
        self._stored: tuple[dict[str, Any], dict[str, Array]] | None = None

    def _identity_in(self, version: int) -> dict[str, Any]:
        """Before version 4, strata were stored centred even where outliers made their means."""
        smooth = self._problem.bound.smooth
        if version >= 4 or not isinstance(smooth, StratumTerms):
            return self._identity
        as_it_was = self._problem.with_smooth(smooth.wholly_centred())
        return self._identity | {"problem": fingerprint.problem_digest(as_it_was)}

    def _refuse_or_warn(self, path: str, version: int, part: str, may_be_steps: bool) -> None:
        """Refuse a checkpoint that differs in this part, unless the Lipschitz constants may be why.

        Those of wide and large shards had other digits before version 6, and so had their steps.
        """
        if not (may_be_steps and version < 6 and had_other_constants(self._problem.bound.smooth)):
            raise ValueError(
                f"the checkpoint {path} belongs to another {part}; remove it or name another"
            )
        warn(
            f"the checkpoint {path} seems to belong to another {part}. It is resumed all the same,"
            " as an earlier release wrote it, whose steps for these shards were slightly longer",
            UserWarning,
        )

    def _read_all(self) -> dict[int, tuple[int, dict[str, Any], dict[str, Array]]]:
        found = {}
        for turn, path in enumerate(self._paths):
            if Path(path).exists():
                header, arrays = archive.read(path, "checkpoint", FORMAT_VERSION)
                for part, value in self._identity_in(header["version"]).items():
                    if header["identity"].get(part, "") != value:
                        may_be_steps = part == _CHOICE and self._has_given_steps
                        self._refuse_or_warn(path, header["version"], part, may_be_steps)
                found[header["records"]["monitor"]["round"]] = turn, header, arrays
        return found

    def load(self) -> Resumption | None:
        """Read the latest state that every rank has, if any."""
        found = self._processes.together(self._read_all)
        if shared := self._processes.combine(set(found), set.intersection):
            turn, header, arrays = found[max(shared)]
            self._stored = (header, arrays)
            self._turn = turn + 1
            # In version 1, "auto" had one route.
            return Resumption(arrays["caps"], header.get("route", "accelerated"))
        if self._processes.combine(len(found), max) > 1:
            raise ValueError(
                f"the ranks' checkpoint files beside {self._paths[0]} have no round in common"
            )
        return None

    def restore(self, run: Run, history: History, watch: Record) -> None:
        if self._stored is None:
            return
        header, arrays = self._stored
        self._stored = None
        # Before version 3, a rank's digest covered other ranks' numbers too.
        is_comparable = "tally" not in header or self._processes.size == 1
        if is_comparable and header.get("equations", "") != run.equations:
            self._refuse_or_warn(self._paths[0], header["version"], "method", may_be_steps=True)
        state = {
            name.removeprefix(_STATE): part
            for name, part in arrays.items()
            if name.startswith(_STATE)
        }
        run.restore(Saved(state, header["records"]))
        run.context.monitor.set_scalars(header["records"]["monitor"])
        # Version 3 looked for an optimum only after a drift, and so had to remember one.
        header["records"]["watch"].pop("has_drifted", None)
        watch.set_scalars(header["records"]["watch"])
        if "tally" in header:
            _restore_tally(run.context, collections.Counter(header["tally"]))
        else:
            run.context.communicator.restore(header["traffic"])
            vars(run.context.work).update(header["work"])
        history.restore(arrays["log"], arrays["samples"], run)

    def is_due(self) -> bool:
        return time.monotonic() - self._last_time >= self._every

    def save(self, run: Run, history: History, watch: Record) -> None:
        saved = run.save()
        counters = run.context.monitor.scalars()
        monitor = {field: value for field, value in counters.items() if field not in _NOT_STATE}
        arrays = {_STATE + name: part for name, part in saved.arrays.items()}
        arrays |= history.tables() | {"caps": run.context.caps}
        header = {
            "identity": self._identity,
            "records": saved.records | {"monitor": monitor, "watch": watch.scalars()},
            "traffic": run.context.communicator.state(),
            "work": vars(run.context.work),
            "equations": run.equations,
            "route": run.route,
        }
        path = self._paths[self._turn % len(self._paths)]
        self._processes.together(
            lambda: archive.write(path, "checkpoint", FORMAT_VERSION, header, arrays)
        )
        self._last_time = time.monotonic()
        self._turn += 1


def _restore_tally(context: SolveContext, tally: collections.Counter[str]) -> None:
    """Fill the ledger from version 1 or 2, which kept only the method's traffic, in
    named counters.
    """
    communicator = context.communicator
    n_links = max(context.network.n_agents - 1, 1)
    depth = communicator.cost_of_sum(1).hops // 2
    tree_bits = BITS_PER_NUMBER * tally["numbers"]
    account = Account(
        numbers=tally["numbers"] + tally["carried"],
        bits=tree_bits + tally["bits"],
        hops=tally["passes"] * depth + tally["made"],
        serial_bits=tree_bits * depth / n_links + tally["bits"] / max(context.graph.n_arcs, 1),
        exchanges=tally["made"],
        request_numbers=tally["numbers"],
    )
    account.add(communicator.cost_of_exchange(context.smooth.n), tally["exchanges"])
    communicator.ledger.books.accounts[ROWS[Purpose.METHOD]] = 0
    communicator.ledger.add(Purpose.METHOD, account)
    communicator.ledger.n_global_sums = tally["sums"]
    context.work.gradients = tally["own_gradients"]
    context.work.rows = tally["rows"]
    context.add_gradients(tally["gradients"])
