"""Generated tables of the shapes that the public sets lack. Each has real targets or classes."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import uniform_filter
from scipy.signal import lfilter

from .workloads import load

Table = tuple[Any, Any]


def _with_noise(rng: np.random.Generator, signal: Any, share: float) -> Any:
    return signal + share * signal.std() * rng.normal(size=len(signal))


def _documents(rng: np.random.Generator) -> Table:
    """10,000 rows of unit length, each with 80 draws from 50,000 words of Zipf's frequencies."""
    n_rows = 10_000
    n_words = 50_000
    length = 80
    words = (10 * (1 + n_words / 10) ** rng.random(n_rows * length) - 10).astype(np.int32)
    owners = np.arange(n_rows, dtype=np.int32).repeat(length)
    X = sp.csr_matrix((np.log(2.0 + words), (owners, words)), shape=(n_rows, n_words))
    X.data /= np.sqrt(np.add.reduceat(X.data**2, X.indptr[:-1])).repeat(np.diff(X.indptr))
    matters = rng.random(n_words) * (10 + np.arange(n_words)) < 40
    return X, _with_noise(rng, X @ (matters * rng.normal(size=n_words)), 0.3)


def _genes(rng: np.random.Generator) -> Table:
    """500 × 10,000 and dense, with a correlation of 0.6 between neighbouring columns."""
    X = lfilter([0.8], [1, -0.6], rng.normal(size=(500, 10_000)))
    causes = rng.choice(X.shape[1], 30, replace=False)
    return X, _with_noise(rng, X[:, causes] @ rng.normal(size=30), 0.3)


def _sensors(rng: np.random.Generator) -> Table:
    """40,000 × 1,000 and dense, with 20 common factors."""
    X = rng.normal(size=(40_000, 1000))
    X += rng.normal(size=(len(X), 20)) @ rng.normal(0, 0.2, (20, X.shape[1]))
    return X, _with_noise(rng, X[:, ::5] @ rng.normal(size=200), 0.5)


def _pictures(rng: np.random.Generator) -> Table:
    """10,000 smooth pictures of 20 × 20 with half of their pixels at 0, in 10 classes."""
    labels = rng.integers(10, size=10_000)
    pixels = rng.normal(size=(len(labels), 20, 20)) + rng.normal(0, 0.2, (10, 20, 20))[labels]
    smooth = uniform_filter(uniform_filter(pixels, (1, 3, 3)), (1, 3, 3))
    return np.clip(3 * smooth, 0, 1).reshape(len(labels), -1), labels


def _claims(rng: np.random.Generator) -> Table:
    """200,000 counts, and five one-hot categories of 5 to 4,000 levels."""
    rows = np.arange(200_000)
    blocks = [
        sp.csr_matrix((np.ones(len(rows)), (rows, (size * rng.random(len(rows)) ** 2).astype(int))))
        for size in (5, 10, 50, 300, 4000)
    ]
    X = sp.hstack(blocks, format="csr")
    return X, 1.0 * rng.poisson(np.exp(X @ rng.normal(0, 0.3, X.shape[1]) - 1))


_GENERATED = {
    "documents": _documents,
    "genes": _genes,
    "sensors": _sensors,
    "pictures": _pictures,
    "claims": _claims,
}


@functools.lru_cache(maxsize=2)
def table(name: str) -> Table:
    """A generated table or a public one, dense if that is how its users would hold it."""
    if name in _GENERATED:
        return _GENERATED[name](np.random.default_rng(0))
    X, y = load(name)
    if name in ("covtype", "ijcnn1"):
        return X.toarray(), y
    X = sp.csr_matrix(X)
    return sp.csr_matrix(
        (X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape
    ), y
