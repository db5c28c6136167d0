"""Network conditions from their spelling on the command line."""

import argparse
from typing import Any

from .._base import checks
from .._data.structure import read_matrix, read_pairs
from .._model.conditions import Conditions, Quantize, RandomK, TopK

_COMPRESSORS: dict[str, Any] = {
    "quantize": (Quantize, int),
    "top-k": (TopK, float),
    "random-k": (RandomK, float),
}


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("an imperfect network, drawn from --seed")
    group.add_argument(
        "--activation",
        default="1",
        metavar="CHANCE",
        help="of waking; or one per agent, with commas",
    )
    group.add_argument("--message-loss", type=float, default=0.0, metavar="CHANCE")
    group.add_argument(
        "--burst", type=int, default=1, metavar="ROUNDS", help="the length of a spell of losses"
    )
    group.add_argument(
        "--delay", type=int, default=0, metavar="ROUNDS", help="the most that a message is late"
    )
    group.add_argument("--edge-failure", type=float, default=0.0, metavar="CHANCE")
    group.add_argument(
        "--graphs", nargs="+", metavar="FILE", help="edge lists, used in turn, of agents from 0"
    )
    group.add_argument(
        "--mixing", nargs="+", metavar="FILE", help="doubly stochastic matrices, used in turn"
    )
    group.add_argument(
        "--compression", metavar="KIND", help="quantize:BITS, top-k:SHARE or random-k:SHARE"
    )
    group.add_argument("--noise", type=float, default=0.0, metavar="SIGMA")
    group.add_argument("--batch-size", type=int, metavar="ROWS", help="per agent and round")
    group.add_argument(
        "--latency",
        type=float,
        metavar="SECONDS",
        help="of a link, for auto to weigh and for a simulated time",
    )
    group.add_argument("--bandwidth", type=float, metavar="BITS", help="of a link, per second")


def _compression(spec: str) -> Any:
    name, _, size = spec.partition(":")
    kind, read = _COMPRESSORS[checks.choice("--compression", name, _COMPRESSORS)]
    try:
        return kind(read(size))
    except ValueError as error:
        raise ValueError(f"--compression {spec}: {error}") from None


def _matrices(file: str) -> list[Any]:
    return found if isinstance(found := read_matrix(file), list) else [found]


def read_options(options: argparse.Namespace, seed: int) -> dict[str, Any]:
    """Return the faults and the batch size, as keywords of `solve` and `compare`."""
    try:
        rates = [float(rate) for rate in options.activation.split(",")]
    except ValueError:
        raise ValueError(
            f"--activation {options.activation}: expected a chance, or one for each agent"
        ) from None
    conditions = Conditions(
        activation=rates if len(rates) > 1 else rates[0],
        loss=options.message_loss,
        delay=options.delay,
        edge_failure=options.edge_failure,
        compression=options.compression and _compression(options.compression),
        noise=options.noise,
        seed=seed,
        burst=options.burst,
        graphs=options.graphs and [read_pairs(file) for file in options.graphs],
        mixing=options.mixing and [W for file in options.mixing for W in _matrices(file)],
    )
    return {"conditions": conditions, "batch_size": options.batch_size}
