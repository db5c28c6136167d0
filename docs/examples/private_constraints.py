"""Three desks agree on a portfolio that tracks an index. Each has a rule that it does not show to
the others.
"""

import numpy as np
from matplotlib.figure import Figure

import dipgm_fast as dg

rng = np.random.default_rng(0)
returns = rng.normal(size=(600, 8)) + rng.normal(size=(600, 1))
index = returns @ [0.4, 0.3, 0.15, 0.1, 0.1, 0.05, -0.05, -0.05] + 0.1 * rng.normal(size=600)

fully_invested = dg.LinearEquality(np.ones(8), 1)
no_short_sales = dg.Box(0, None)
first_two_at_most_half = dg.Polyhedron([[1, 1, 0, 0, 0, 0, 0, 0]], 0.5)
free = dg.Problem(dg.partition(returns, index, 3), dg.LeastSquares())
ruled = free.with_penalty([fully_invested, no_short_sales, first_two_at_most_half])
before, after = (dg.solve(problem, dg.Network.path(3)).x for problem in (free, ruled))
print(f"sum {after.sum():.3f}, least {after.min():.3f}, first two {after[:2].sum():.3f}")

figure = Figure(figsize=(6, 3.2), layout="constrained")
axes = figure.subplots()
axes.bar(np.arange(8) - 0.2, before, 0.4, color="0.7", label="no rules")
axes.bar(np.arange(8) + 0.2, after, 0.4, label="all three rules")
axes.set(xlabel="asset", ylabel="share of the portfolio")
axes.legend()
figure.savefig("private_constraints.png")
