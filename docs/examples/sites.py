"""Five clinics fit one model of diabetes progression, without pooling their tables."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

import dipgm_fast as dg

patients = load_diabetes(as_frame=True, scaled=False).frame.sort_values("age")
with tempfile.TemporaryDirectory() as folder:
    for clinic, rows in enumerate(np.array_split(range(len(patients)), 5)):
        # Each clinic sees one age group, and keeps its columns in its own order.
        patients.iloc[rows].sample(frac=1, axis=1, random_state=clinic).to_csv(
            Path(folder, f"{clinic}.csv"), index=False
        )
    shards = dg.load_shards(folder, categorical="sex")

model = {"loss": dg.LeastSquares(), "penalty": dg.L1(0.5), "intercept": True}
joint = dg.solve(dg.Problem(shards, **model, agent_weights="rows"), dg.Network.ring(5))
alone = [dg.solve(dg.Problem([shard], **model), dg.Network.path(1)) for shard in shards]
print(joint)

figure = Figure(figsize=(6, 3.4), layout="constrained")
axes, spreads = figure.subplots(), np.vstack([X for X, _ in shards]).std(axis=0)
for clinic, result in enumerate(alone):
    axes.plot(
        joint.feature_names,
        result.coef * spreads,
        ".",
        color="0.6",
        label=None if clinic else "one clinic alone",
    )
axes.plot(joint.feature_names, joint.coef * spreads, "D", label="all five together")
axes.set_ylabel("effect of one standard deviation")
axes.legend()
figure.savefig("sites.png")
