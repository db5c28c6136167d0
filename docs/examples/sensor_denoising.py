"""Nine base stations recover a warm patch from noisy sensors, each hearing only the sensors of its
own area.
"""

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import dipgm_fast as dg

rng = np.random.default_rng(0)
places = rng.random((1500, 2))
truth = 1.0 * (np.linalg.norm(places - [0.4, 0.55], axis=1) < 0.28)
readings = truth + 0.5 * rng.normal(size=len(places))

# Total variation over pairs of nearby sensors favours flat areas with sharp borders.
D = dg.incidence_matrix(KDTree(places).query_pairs(0.045, output_type="ndarray"), len(places))
shards = dg.partition(
    sp.eye_array(len(places), format="csr"), readings, by=(3 * places).astype(int) @ [3, 1]
)
problem = dg.Problem(
    shards, dg.LeastSquares(), dg.GeneralizedLasso(D, 0.2 / len(places)), agent_weights="rows"
)
estimate = dg.solve(problem, dg.Network.grid(3, 3)).x
print(f"the error falls from {np.std(readings - truth):.2f} to {np.std(estimate - truth):.2f}")

figure = Figure(figsize=(6, 3.2), layout="constrained")
for axes, values, title in zip(
    figure.subplots(1, 2), (readings, estimate), ("readings", "estimate"), strict=True
):
    axes.scatter(*places.T, c=values, s=9, vmin=-0.5, vmax=1.5)
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
figure.savefig("sensor_denoising.png")
