"""The default's rounds, passes, hops and traffic, which do not vary from run to run.

After a change that moves them on purpose, `python -m bench.counts` records them anew. Run it with
DIPGM_DATA and without, as the generated stand-ins have counts of their own.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import dipgm_fast as dg

from .fits import SUITES
from .models import MODELS
from .workloads import data_folder

FILE = Path(__file__).with_suffix(".json")
FIELDS = ("n_iter", "n_gradients", "n_hops", "numbers_sent")
# The others take too long to generate for a test that runs with every change.
_QUICK_TABLES = ("documents", "genes", "claims", "rcv1_sample")


def source() -> str:
    return "public" if data_folder() else "generated"


def _fits() -> Iterator[tuple[str, list[dg.Result]]]:
    for suite, fits in SUITES.items():
        for fit in fits:
            yield f"{suite}, {fit.data}, {fit.loss}, {fit.shares[-1]:.3g}", list(fit.ours())
    for name, model in MODELS.items():
        if model.data in _QUICK_TABLES:
            yield name, model.ours()()


def measure() -> dict[str, list[int]]:
    """For each fit, the `FIELDS` summed over its weights."""
    counts = {}
    for name, results in _fits():
        assert all(result.converged and result.route == "newton" for result in results), name
        counts[name] = [sum(getattr(result, field) for result in results) for field in FIELDS]
    return counts


def recorded() -> dict[str, list[int]]:
    counts: dict[str, list[int]] = json.loads(FILE.read_text(encoding="utf-8"))
    prefix = f"{source()}: "
    return {
        name.removeprefix(prefix): own for name, own in counts.items() if name.startswith(prefix)
    }


if __name__ == "__main__":
    everything = json.loads(FILE.read_text(encoding="utf-8"))
    everything |= {f"{source()}: {name}": own for name, own in measure().items()}
    lines = (f"  {json.dumps(name)}: {own}" for name, own in everything.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
