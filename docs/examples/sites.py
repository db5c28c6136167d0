"""Five clinics study who progresses quickly with diabetes, without pooling their tables."""

import tempfile
from pathlib import Path

import numpy as np
from sklearn.datasets import load_diabetes

import dipgm_fast as dg

# The public data are from one study, so they are dealt to imagined clinics of uneven size.
patients = load_diabetes(as_frame=True, scaled=False).frame
patients = patients.assign(
    age_per_10_years=patients.age / 10,
    bmi_per_5=patients.bmi / 5,
    pressure_per_10=patients.bp / 10,
    hdl_per_10=patients.s3 / 10,
    sex=patients.sex.astype(int),
    rapid=patients.target > patients.target.median(),
)
columns = ["age_per_10_years", "bmi_per_5", "pressure_per_10", "hdl_per_10", "sex", "rapid"]
clinics = np.random.default_rng(0).choice(5, len(patients), p=[0.35, 0.25, 0.15, 0.15, 0.1])

with tempfile.TemporaryDirectory() as folder:
    for clinic, table in patients[columns].groupby(clinics):
        table.to_csv(Path(folder, f"clinic{clinic}.csv"), index=False)
    shards = dg.load_shards(folder, target="rapid", categorical="sex", reference=True)

network = dg.Network.ring(5)
problem = dg.Problem(shards, dg.Logistic(), intercept="agent", agent_weights="rows", min_rows=5)
study = dg.infer(problem, network, dg.solve(problem, network))
print(study)
study.plot("sites.png")
