"""The calls whose results, checkpoints and pickles are in stored/, as the releases wrote them.

Their numbers come from arithmetic, so that no library's random stream can change them.
"""

import numpy as np
import scipy.sparse as sp

import dipgm_fast as dg

RING = dg.Network.ring(5)
ARCS = dg.Network.from_edges([(k, (k + 1) % 5) for k in range(5)], 5, directed=True)
X = (np.arange(240).reshape(5, 12, 4) ** 3 % 11 - 5) / 4
LABELS = np.arange(12) % 3
D = [[1, -1, 0, 0], [0, 1, 1, -1]]


def logistic(penalty, scales=1.0):
    shards = [(rows * scales, LABELS > 0) for rows in X]
    return dg.Problem(shards, dg.Logistic(), penalty, 0.01, intercept=True)


def private():
    return logistic([dg.GeneralizedLasso(D, 0.01 * (agent + 1)) for agent in range(5)])


def wide():
    rows = (np.arange(5 * 12 * 301).reshape(5, 12, 301) ** 2 % 1009 - 504) / 300
    shards = [(own, own[:, 3] - 2 * own[:, 200] + LABELS) for own in rows]
    return dg.Problem(shards, dg.LeastSquares(), dg.L1(0.1), intercept=True)


def denoising():
    signal = np.arange(250) // 50 % 2 + np.arange(250) ** 2 % 7 / 10
    shards = [(sp.eye_array(250, format="csr")[k::5], signal[k::5]) for k in range(5)]
    return dg.Problem(shards, dg.Huber(0.2), dg.GeneralizedLasso(dg.difference_matrix(250), 0.002))


def multinomial():
    shards = [(rows, LABELS) for rows in X]
    return dg.Problem(shards, dg.Multinomial(), dg.L1(0.01), 0.01, intercept=True)


def counts():
    shards = [(rows, LABELS) for rows in X]
    offset = [np.arange(12) / 10] * 5
    return dg.Problem(shards, dg.Poisson(), dg.L1(0.01), 0.01, intercept=True, offset=offset)


def lasso():
    return logistic(dg.L1(0.01))


def raw_lasso():
    return logistic(dg.L1(0.001), np.array([1, 1e3, 1e-2, 30]))


LOSSY = {"conditions": dg.Conditions(loss=0.3)}
# By name: the problem, the network, the options, and the round at which the checkpoint was written.
CHECKPOINTS = {
    "newton": (lasso, RING, {}, 2),
    "newton-private": (private, RING, {}, 2),
    "newton-wide": (wide, RING, {}, 1),
    "newton-denoising": (denoising, RING, {}, 2),
    "newton-multinomial": (multinomial, RING, {}, 2),
    "newton-directed": (lasso, ARCS, {}, 2),
    "newton-lossy": (private, RING, LOSSY | {"method": "newton"}, 150),
    "newton-directed-lossy": (lasso, ARCS, LOSSY, 90),
    "newton-handed-over": (raw_lasso, RING, LOSSY, 2480),
    "accelerated": (private, RING, {"method": "accelerated"}, 10),
    "tripd": (private, RING, LOSSY, 40),
    "push-sonata": (lasso, ARCS, {"batch_size": 12}, 40),
    "dipgm": (counts, RING, {"method": "dipgm"}, 10),
}


def survival():
    times = np.arange(12) * 5 % 7 + 1
    shards = [(rows, np.column_stack((times, LABELS > 0))) for rows in X]
    return dg.Problem(shards, dg.Cox(), dg.L1(0.01), 0.01)


def sites(penalty=None):
    shards = [(rows + 10 * k, (LABELS + k) % 3 > 0) for k, rows in enumerate(X)]
    weights = [np.arange(12) % 4] * 5
    options = {"intercept": "agent", "sample_weight": weights, "agent_weights": "rows"}
    return dg.Problem(shards, dg.Logistic(), penalty, **options)


def sparse_sites():
    return sites(dg.L1(0.01))


def coupled_classes():
    return multinomial().with_penalty(dg.LInf(0.01))


def wide_oscar():
    return wide().with_penalty(dg.OSCAR(0.1, 1e-4))


# The same for release bd35482, which wrote version 3.
LATER_CHECKPOINTS = CHECKPOINTS | {
    "newton-directed-lossy": (lasso, ARCS, LOSSY, 40),
    "newton-survival": (survival, RING, {}, 2),
    "newton-sites": (sparse_sites, RING, {}, 2),
    "newton-coupled-classes": (coupled_classes, RING, {}, 2),
    "newton-wide-oscar": (wide_oscar, RING, {}, 2),
    "dipgm-survival": (survival, RING, {"method": "dipgm"}, 10),
    "dipgm-sites": (sparse_sites, RING, {"method": "dipgm"}, 10),
    "datos": (lasso, RING, {"method": "datos"}, 10),
}


def outlier_sites():
    shards = [(rows + 1e5 * (np.arange(48) == 0).reshape(12, 4), LABELS + 0.5) for rows in X]
    shards[1][1][3] = 1e6
    return dg.Problem(shards, dg.Huber(1.0), dg.L1(0.01), intercept="agent")


def fused():
    """Its prox had an inner solver, whose state is in the checkpoints."""
    return logistic(dg.FusedLasso([0.01, 0.02, 0.0, 0.01], 0.02), np.array([1, 6, 0.5, 3]))


LATER_CHECKPOINTS |= {
    "accelerated-fused": (fused, RING, {"method": "accelerated"}, 10),
    "dipgm-fused": (fused, RING, {"method": "dipgm"}, 10),
}


@dg.method
def diffusion(ops):
    """A user's method. Its digest covers its step, which comes from the Lipschitz constants."""
    tau = ops.tau(1 / ops.levelled)
    for _ in ops.rounds():
        ops.x[:] = ops.prox(ops.mix(ops.x - tau * ops.gradient(ops.x)), tau)
