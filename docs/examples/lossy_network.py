"""Which methods still reach the optimum when a radio network drops a fifth of its messages?"""

from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import dipgm_fast as dg

X, y = load_breast_cancer(return_X_y=True)
penalties = [dg.L1(0.002 * agent) for agent in range(12)]
problem = dg.Problem(
    dg.partition(scale(X), y, 12, scheme="dirichlet"), dg.Logistic(), penalties, l2=0.1
)
radio = dg.Conditions(activation=0.8, loss=0.2)

methods = ["auto", "relaxed-admm", "tripd", "dipgm"]
study = dg.compare(
    problem, dg.Network.geometric(12), methods, conditions=radio, seeds=5, max_iter=1500
)
print(study)
study.plot("lossy_network.png", ["rounds", "bits"])
