"""The benchmark problems: the public data sets in DIPGM_DATA or, without them, generated data of
the same shapes.
"""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import dipgm_fast as dg

N_AGENTS = 50
WEIGHT = 0.01
# Rows, dense columns, other columns, entries of those in a row, and whether they are all 1.
SHAPES = {
    "a9a": (32550, 0, 123, 14, True),
    "covtype": (55500, 10, 44, 2, True),
    "ijcnn1": (49950, 12, 10, 1, True),
    "w8a": (49700, 0, 300, 12, True),
    "rcv1_sample": (1000, 0, 47117, 75, False),
    "heart_scale": (270, 13, 0, 0, True),
}
PAPER = ("a9a", "covtype", "ijcnn1")
LOSSES: dict[str, dg.Loss] = {"squares": dg.LeastSquares(), "logistic": dg.Logistic()}


def data_folder() -> Path | None:
    folder = Path(os.environ.get("DIPGM_DATA") or "unset")
    return folder if folder.is_dir() else None


def describe_data() -> str:
    return (
        "data: the public sets in DIPGM_DATA"
        if data_folder()
        else "data: GENERATED, as DIPGM_DATA is not set"
    )


def generate(rows: int, n_dense: int, n_sparse: int, per_row: int, binary: bool) -> tuple[Any, Any]:
    """Sparse columns come in blocks like one-hot categories, some levels being far more common than
    others.
    """
    rng = np.random.default_rng(0)
    blocks = []
    if n_dense:
        blocks.append(sp.csr_matrix(rng.uniform(-0.2, 0.8, (rows, n_dense))))
    if n_sparse:
        edges = np.linspace(0, n_sparse, per_row + 1).astype(int)
        columns = (
            (edges[:-1] + np.diff(edges) * rng.random((rows, per_row)) ** 3)
            .astype(np.int32)
            .ravel()
        )
        values = np.ones(len(columns)) if binary else rng.uniform(0, 0.2, len(columns))
        blocks.append(
            sp.csr_matrix((values, columns, per_row * np.arange(rows + 1)), shape=(rows, n_sparse))
        )
    X = sp.hstack(blocks, format="csr")
    margin = X @ rng.normal(size=X.shape[1])
    return X, np.where(margin - np.quantile(margin, 0.7) + rng.normal(size=rows) > 0, 1.0, -1.0)


@functools.cache
def load(name: str) -> tuple[Any, Any]:
    rows, n_dense, n_sparse, _, _ = SHAPES[name]
    if (folder := data_folder()) is None:
        return generate(*SHAPES[name])
    X, y = dg.load_data(
        folder / (name if (folder / name).exists() else f"{name}.bz2"), n_dense + n_sparse
    )
    chosen = np.random.default_rng(0).permutation(len(y))[:rows]
    return X[chosen], np.where(y[chosen] > 0, 1.0, -1.0)


@dataclasses.dataclass(frozen=True)
class Case:
    """The paper's setting. `penalty` is "l1", "general" (a different D_i each) or "weak" (l1 and l2
    of 0.001).
    """

    data: str
    loss: str
    penalty: str = "l1"

    def __str__(self) -> str:
        return f"{self.data}-{self.loss}-{self.penalty}"

    @functools.cached_property
    def shards(self) -> list[Any]:
        return dg.partition(*load(self.data), N_AGENTS)

    @functools.cached_property
    def D(self) -> Any:
        # At full scale the logistic optimum of covtype is exactly 0.
        scale = 0.5 if self.data == "covtype" else 1.0
        return scale * np.random.default_rng(1).normal(
            size=(N_AGENTS, 10, self.shards[0][0].shape[1])
        )

    @property
    def l2(self) -> float:
        return 1e-3 if self.penalty == "weak" else 1.0

    @property
    def weight(self) -> float:
        return 1e-3 if self.penalty == "weak" else WEIGHT

    @functools.cached_property
    def tau(self) -> float:
        """The paper's step, from the least-squares constant for both losses."""
        return 1 / dg.Problem(self.shards, dg.LeastSquares(), l2=self.l2).lipschitz.max()

    def build(self) -> tuple[dg.Problem, dg.Network]:
        general = self.penalty == "general"
        penalty = (
            [dg.GeneralizedLasso(D, self.weight) for D in self.D] if general else dg.L1(self.weight)
        )
        return dg.Problem(self.shards, LOSSES[self.loss], penalty, self.l2), dg.Network.random(
            N_AGENTS, 0.1
        )

    @functools.cached_property
    def built(self) -> tuple[dg.Problem, dg.Network]:
        return self.build()

    @functools.cached_property
    def optimum(self) -> Any:
        return dg.reference_solution(self.built[0])

    def rounds(self, count: int, method: Any = "dipgm", **options: Any) -> dg.Result:
        """Exactly that many rounds. D-iPGM takes the paper's steps."""
        steps: dict[str, Any] = {"tau": self.tau} if method == "dipgm" else {}
        return dg.solve(*self.built, method, tol=0, max_iter=count, **steps, **options)

    def to_tolerance(self, method: str, **options: Any) -> dg.Result:
        """To a relative error of 1e-5, set-up included."""
        return dg.solve(
            *self.build(),
            method,
            tau=self.tau if method == "dipgm" else None,
            x_ref=self.optimum,
            tol=1e-5,
            **options,
        )


@functools.cache
def paper_cases(penalty: str = "l1") -> list[Case]:
    return [Case(data, loss, penalty) for data in PAPER for loss in LOSSES]
