"""The study behind docs/which-method.md. `python -m bench.which_method` rewrites its tables."""

import functools
import itertools
import re
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import dipgm_fast as dg

PAGE = Path(__file__).parent.parent / "docs" / "which-method.md"
N_AGENTS = 16
N_ROWS = 40
N_FEATURES = 20
N_SEEDS = 3
MOST_ROUNDS = 4000
# The largest over the least spread of the rows in any direction, and the ridge.
CONDITIONING = {"good": (1.0, 0.05), "poor": (20.0, 1e-3)}
TOPOLOGIES: dict[str, Callable[[int], dg.Network]] = {
    "random": lambda seed: dg.Network.random(N_AGENTS, 0.4, seed),
    "ring": lambda seed: dg.Network.ring(N_AGENTS),
}
_FOR_PRIVATE = ["auto", "dipgm", "nids", "pg-extra", "pg-admm", "d-admm", "tripd", "datos"]
_FOR_EQUAL = [*_FOR_PRIVATE, "exact-diffusion", "sonata", "dapg", "mg-skip", "network-dane"]
METHODS = {
    "none": [*_FOR_EQUAL, "esom", "opapc", "led", "k-gt"],
    "equal": _FOR_EQUAL,
    "private": _FOR_PRIVATE,
}
# A link's seconds for a message, and its bits a second.
LINKS = {"fast": (1e-5, 1e10), "slow": (5e-2, 1e6), "narrow": (1e-3, 1e4)}


def _problem(conditioning: str, penalties: str, seed: int) -> dg.Problem:
    rng = np.random.default_rng(seed)
    spread, ridge = CONDITIONING[conditioning]
    rotation = np.linalg.qr(rng.normal(size=(N_FEATURES, N_FEATURES)))[0]
    X = rng.normal(size=(N_AGENTS, N_ROWS, N_FEATURES))
    X = X * np.geomspace(1, 1 / spread, N_FEATURES) @ rotation
    y = np.sign(X @ rng.normal(size=N_FEATURES) + rng.logistic(size=(N_AGENTS, N_ROWS)))
    private = [dg.GeneralizedLasso(D, 5e-4) for D in rng.normal(size=(N_AGENTS, 3, N_FEATURES))]
    penalty = {"none": None, "equal": dg.L1(1e-3), "private": private}[penalties]
    return dg.Problem((X, y), dg.Logistic(), penalty, ridge)


def _costs(row: dict[str, Any]) -> dict[str, float]:
    """A run that did not reach the tolerance costs without end."""
    if not row["converged"]:
        return dict.fromkeys(("hops", "bits", *LINKS), np.inf)
    costs = {"hops": row["n_hops"], "bits": row["bits_sent"]}
    for name, (latency, bandwidth) in LINKS.items():
        waiting = row["n_hops"] * latency + row["serial_bits"] / bandwidth
        costs[name] = row["seconds"] + waiting
    return costs


def _runs(
    case: tuple[str, str, str], methods: list[str], latency: float
) -> dict[str, list[dict[str, float]]]:
    """Return each method's costs on each seed, when it is told this latency."""
    conditioning, topology, penalties = case
    study = dg.compare(
        functools.partial(_problem, conditioning, penalties),
        TOPOLOGIES[topology],
        methods,
        seeds=N_SEEDS,
        tune=True,
        max_iter=MOST_ROUNDS,
        latency=latency,
        bandwidth=1.0,
    )
    runs: dict[str, list[dict[str, float]]] = {}
    for row in study.rows:
        # At one bit a second, the time beyond the hops' is the bits that wait for each other.
        serial_bits = row["simulated_seconds"] - row["n_hops"] * latency
        runs.setdefault(row["method"], []).append(_costs(row | {"serial_bits": serial_bits}))
    return runs


def medians(conditioning: str, topology: str, penalties: str) -> dict[str, dict[str, float]]:
    """Return each measure's median over the seeds, for each method."""
    case = conditioning, topology, penalties
    # Only the default's run depends on the latency.
    named = _runs(case, [name for name in METHODS[penalties] if name != "auto"], 0.0)
    on_link = {link: _runs(case, ["auto"], latency) | named for link, (latency, _) in LINKS.items()}
    by_measure = {"hops": on_link["slow"], "bits": on_link["slow"], **on_link}
    return {
        measure: {
            name: statistics.median(one[measure] for one in own) for name, own in runs.items()
        }
        for measure, runs in by_measure.items()
    }


def _cell(costs: dict[str, float]) -> str:
    winner = min(costs, key=costs.__getitem__)
    ratios = (costs[name] / costs[winner] for name in ("auto", "dipgm"))
    shown = ("–" if ratio == np.inf else f"{ratio:.{int(ratio < 10)}f}" for ratio in ratios)
    return f"`{winner}` ({', '.join(shown)})"


def main() -> None:
    rows = []
    for case in itertools.product(CONDITIONING, TOPOLOGIES, METHODS):
        rows.append([*case, *map(_cell, medians(*case).values())])
        print(*rows[-1], flush=True)
    header = ["Conditioning", "Graph", "Penalties", "Hops", "Bits"]
    table = tabulate(rows, header + [f"Seconds, {name} links" for name in LINKS], "github")
    page = PAGE.read_text(encoding="utf-8")
    PAGE.write_text(re.sub(r"(?m)^\| Conditioning.*\n(\|.*\n)*", table + "\n", page), "utf-8")


if __name__ == "__main__":
    main()
