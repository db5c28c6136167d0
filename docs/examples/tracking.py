"""Twelve agents follow a moving optimum, with only a few rounds for each new sample."""

import numpy as np
from matplotlib.figure import Figure

import dipgm_fast as dg

rng = np.random.default_rng(0)
rows = rng.normal(size=(12, 20, 6))
signal = np.sin(0.03 * np.arange(200)[:, None] + np.arange(6))
readings = np.einsum("arj,tj->tar", rows, signal) + 0.02 * rng.normal(size=(200, 12, 20))

network = dg.Network.grid(3, 4)
first = dg.Problem((rows, readings[0]), dg.LeastSquares(), dg.L1(0.01))
problems = [first.with_targets(targets) for targets in readings]
optima = [dg.solve(problem, network).x for problem in problems]

figure = Figure(figsize=(6, 3.4), layout="constrained")
axes = figure.subplots()
for n_rounds in (1, 5, 25):
    result = None
    errors = []
    for problem, optimum in zip(problems, optima, strict=True):
        result = dg.solve(problem, network, "dipgm", x0=result, tol=0, max_iter=n_rounds)
        errors.append(np.linalg.norm(result.x_agents - optimum, axis=1).max())
    print(f"{n_rounds} rounds for each sample: a last error of {errors[-1]:.1e}")
    axes.semilogy(errors, label=f"{n_rounds} per sample")
axes.set_xlabel("sample")
axes.set_ylabel("the worst agent's distance from the optimum")
axes.legend(title="rounds")
figure.savefig("tracking.png")
