"""Newton's method in a checkpoint. The sums are too large to store, and are taken again."""

import numpy as np
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.newton.model import DENSE, IMPLICIT
from dipgm_kernels.newton.subproblem import VALUE_NOISE
from dipgm_kernels.smooth.summed.passes import CURVATURE, MAGNITUDE, VALUE

from .._base.checks import Array
from .._communication.communicator import Communicator, Done
from .._engine.run import Saved
from .._scaling.coordinates import working_point
from .._scaling.survey import Survey
from .._scaling.vectors import weighted_squares
from .assembly import Assembly


def _records(parts: Assembly, is_root: bool) -> dict[str, Record]:
    records: dict[str, Record] = {"verdict": parts.verdict, "accepted": parts.accepted}
    if is_root:
        root = parts.root
        records |= {"step": root.step, "counts": root.counts, "hessian": root.summed_at}
        records["effort"] = parts.models.effort
    return records


def _vectors(record: Record) -> dict[str, Array]:
    return {name: getattr(record, name) for name in sorted(record.references())}


def _arrays_under(name: str, arrays: dict[str, Array]) -> dict[str, Array]:
    prefix = f"{name}/"
    return {path.removeprefix(prefix): arrays[path] for path in arrays if path.startswith(prefix)}


def save(parts: Assembly, is_root: bool) -> Saved:
    arrays = {f"solver/{name}": array for name, array in parts.solver.state().items()}
    numbers = {}
    for name, record in _records(parts, is_root).items():
        numbers[name] = record.scalars()
        arrays |= {f"{name}/{field}": vector for field, vector in _vectors(record).items()}
    if is_root:
        model = parts.models.model
        stages = parts.models.stages if model.is_summed else []
        arrays |= {f"variables/{k}": stage for k, stage in enumerate(stages)}
        arrays["is_implicit"] = np.array([model.form == IMPLICIT])
    return Saved(arrays, numbers)


def _migrated(saved: Saved) -> Saved:
    """Before version 5, the accepted point was "x", and a step kept no origin of its own."""
    if "x" not in saved.arrays:
        return saved
    x = saved.arrays["x"]
    return Saved({"accepted/x": x, "step/origin": x} | saved.arrays, saved.records)


def restore(parts: Assembly, saved: Saved, survey: Survey, communicator: Communicator) -> None:
    if "shown" in saved.arrays:
        # Version 2 holds another algorithm's state, of which only x carries over.
        parts.verdict.x[:] = working_point(survey.coordinates, saved.arrays["shown"])
        parts.accepted.x[:] = parts.verdict.x
        return
    saved = _migrated(saved)
    for name, record in _records(parts, communicator.is_root).items():
        numbers = saved.records.get(name, {})
        record.set_scalars({field: numbers[field] for field in numbers.keys() & record.scalars()})
        for field, vector in _vectors(record).items():
            vector[:] = saved.arrays.get(f"{name}/{field}", 0.0)
    parts.solver.restore(_arrays_under("solver", saved.arrays))
    with np.errstate(all="ignore"):
        communicator.lead(lambda: _take_sums_again(parts, saved, survey), Done)


def _take_sums_again(parts: Assembly, saved: Saved, survey: Survey) -> Done:
    root = parts.root
    models = parts.models
    totals = root.there.totals
    if stages := _arrays_under("variables", saved.arrays):
        parts.agents.evaluate(root.summed_at)
    for k in range(len(stages)):
        # A model on all variables is there from the start.
        if root.choosing.code:
            models.adopt(stages[str(k)], IMPLICIT if saved.arrays["is_implicit"][0] else DENSE)
        survey.host.perform(root.choice.summing)
        models.build(totals[CURVATURE])
    parts.chosen.note_variables()
    if models.model.form == IMPLICIT:
        # The state of conjugate gradients has a place only now.
        parts.solver.restore(_arrays_under("solver", saved.arrays))
    parts.agents.evaluate(root.accepted)
    root.smooth_value = totals[VALUE] + 0.5 * weighted_squares(root.ridge, root.accepted.x)
    # Version 3 did not store this.
    root.step.value_noise = root.step.value_noise or VALUE_NOISE * totals[MAGNITUDE]
    return Done()
