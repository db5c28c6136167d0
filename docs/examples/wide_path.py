"""Four laboratories look for 6 active genes among 5,000, with 200 samples in all."""

import numpy as np

import dipgm_fast as dg

rng = np.random.default_rng(0)
expression = rng.normal(size=(200, 5000))
response = expression[:, :6] @ [2, -2, 1.5, -1.5, 1, -1] + rng.normal(size=200)

problem = dg.Problem(
    dg.partition(expression, response, 4), dg.LeastSquares(), dg.L1(1), intercept=True
)
found = dg.cross_validate(problem, dg.Network.ring(4), n_weights=15, least_share=0.03, folds=4)
print(
    "the largest coefficients are those of genes",
    np.sort(np.argsort(-np.abs(found.result.coef))[:6]),
)
found.plot("wide_path.png")
