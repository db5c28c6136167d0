"""Under MPI, tells whether the ranks name the same files, or each names just its own."""

import argparse
import hashlib
import operator
import os
from typing import Any, NamedTuple

from .._base.warnings import diverted
from .._communication.processes import Processes
from .._data import files
from .inputs import agent_paths

_RANK = "{rank}"


class OwnFiles(NamedTuple):
    paths: list[Any]
    """Those of all ranks, in rank order."""
    block: slice


class _Named(NamedTuple):
    """What one rank's command names."""

    paths: list[Any]
    is_declared: bool
    is_at_hand: bool
    """Whether all are distinct and exist, so that none stands in for another rank's."""
    identity: Any


def _content(path: Any) -> bytes:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _named(options: argparse.Namespace, rank: int) -> _Named:
    is_declared = options.own_files or any(_RANK in path for path in options.data)
    options.data = [path.replace(_RANK, str(rank)) for path in options.data]
    with diverted():
        paths = agent_paths(options)
    is_at_hand = all(map(os.path.exists, paths)) and len(set(paths)) == len(paths)
    # Sites may all call their one file alike, and copies of one file may be called differently.
    is_one_file = len(paths) == 1 and os.path.isfile(paths[0])
    identity = _content(paths[0]) if is_one_file else files.agent_names(paths)
    return _Named(paths, is_declared, is_at_hand, identity)


def own_files(options: argparse.Namespace, processes: Processes) -> OwnFiles | None:
    """Return None if every rank names all the data. `options.data` gets this rank's number."""
    if not options.mpi:
        if options.own_files:
            raise ValueError("--own-files is an option of --mpi")
        return None
    own = processes.together(lambda: _named(options, processes.rank))
    named = processes.combine([own], operator.add)
    differ = any(one.identity != named[0].identity for one in named)
    if not (
        any(one.is_declared for one in named) or (differ and all(one.is_at_hand for one in named))
    ):
        return None
    for option, is_given in (("--reorder", options.reorder), ("--by", options.by)):
        if is_given:
            raise ValueError(
                f"the ranks name files of their own, one to an agent, and so no {option}"
            )
    start = sum(len(one.paths) for one in named[: processes.rank])
    paths = [path for one in named for path in one.paths]
    return OwnFiles(paths, slice(start, start + len(own.paths)))
