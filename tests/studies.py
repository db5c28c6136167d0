"""Seeded studies over uneven sites, and their likelihoods on the pooled rows in plain NumPy."""

import numpy as np

import dipgm_fast as dg


class Study:
    """Raw columns, and a baseline that differs by site."""

    def __init__(self, loss, seed, n_sites=7, n_rows=500, baseline=0.4, unit=False):
        rng = np.random.default_rng(seed)
        shares = rng.dirichlet(np.full(n_sites, 8))
        site = np.sort(rng.choice(n_sites, n_rows, p=shares))
        age = rng.normal(50, 10, n_rows)
        dose = rng.gamma(4, 30, n_rows) + 4 * site
        X = np.column_stack((age, rng.random(n_rows) < 0.3, dose))
        self.truth = np.array([0.04, 0.6, -0.005])
        z = (X - X.mean(axis=0)) @ self.truth + baseline * rng.normal(size=n_sites)[site]
        if unit:
            X = (X - X.mean(axis=0)) / X.std(axis=0)
        self.X = X
        self.y = _targets(loss, z, rng)
        self.site = site
        self.network = dg.Network.ring(n_sites)
        self.indicators = np.eye(n_sites)[site]
        self.shards = list(zip(self.by_site(X), self.by_site(self.y), strict=True))

    def by_site(self, values):
        return [values[self.site == k] for k in range(self.site.max() + 1)]


def _targets(loss, z, rng):
    if loss is dg.Logistic:
        return 1.0 * (z > rng.logistic(size=len(z)))
    if loss is dg.Poisson:
        return 1.0 * rng.poisson(np.exp(z))
    if loss is dg.Gamma:
        return rng.gamma(2, np.exp(z) / 2)
    if loss is dg.Cox:
        times = np.ceil(12 * rng.exponential(np.exp(-z)))
        return np.column_stack((times, rng.random(len(z)) < 0.75))
    return z + rng.normal(size=len(z))


def efron(X, y, x):
    """Return minus the log of one stratum's partial likelihood, and its gradient."""
    risks = np.exp(X @ x)
    value = 0.0
    gradient = np.zeros(len(x))
    for time in np.unique(y[y[:, 1] == 1, 0]):
        dying = (y[:, 0] == time) & (y[:, 1] == 1)
        value -= (X[dying] @ x).sum()
        gradient -= X[dying].sum(axis=0)
        for k in range(dying.sum()):
            shares = risks * ((y[:, 0] >= time) - dying * k / dying.sum())
            value += np.log(shares.sum())
            gradient += shares @ X / shares.sum()
    return value, gradient
