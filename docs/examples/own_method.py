"""A method of your own, compiled like the built-in ones, against the baselines."""

import numpy as np

import dipgm_fast as dg


@dg.method
def relaxed_dipgm(ops: dg.Ops, relaxation: float = 1.3) -> None:
    """D-iPGM, with each round's move stretched."""
    tau = ops.tau(1 / ops.levelled)
    beta = ops.beta(0.5 / ops.largest(tau))
    x = ops.x
    dual = ops.dual(unit=tau)
    for _ in ops.rounds():
        trial = ops.prox(x - tau * (ops.gradient(x) - dual), tau)
        change = beta * ops.laplacian(trial)
        dual -= relaxation * change
        x += relaxation * (trial - tau * change - x)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    shards = [(X, X @ [2, -1, 0, 0.5] + rng.normal(size=50)) for X in rng.normal(size=(12, 50, 4))]
    problem = dg.Problem(shards, dg.LeastSquares(), dg.L1(0.1))
    network = dg.Network.ring(12)
    study = dg.compare(
        problem, network, ["dipgm", "nids", "pg-extra", relaxed_dipgm], tune=True, seeds=3
    )
    print(study)
    study.plot("own_method.png", "rounds")
