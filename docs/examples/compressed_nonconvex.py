"""A figure like BEER's. Name the LIBSVM files a9a and a9a.t, or else a small table stands in."""

import sys

from sklearn.datasets import load_digits

import dipgm_fast as dg

pixels, digits = load_digits(return_X_y=True)
data = [(pixels[k::2] / 16, digits[k::2] % 2) for k in (0, 1)]
(X, y), (X_test, y_test) = [dg.load_data(file, n_features=123) for file in sys.argv[1:]] or data


def accuracy(x_agents):
    return ((X_test @ x_agents.mean(axis=0) > 0) == (y_test > 0)).mean()


shards = dg.partition(X, y, 10, scheme="sorted")
problem = dg.Problem(shards, dg.Logistic(), smooth_penalty=dg.GemanMcClure(0.05))
compressed = {"conditions": dg.Conditions(compression=dg.Quantize(5))}
methods = {"DSGD": "dgd", dg.Latex("D$^2$"): "exact-diffusion"}
methods |= {"CHOCO-SGD": ("choco", compressed), "BEER": ("beer", compressed)}
runs = {"tol": 0, "max_iter": 1000, "batch_size": 100, "tune": True}
study = dg.compare(problem, dg.Network.ring(10), methods, metrics=["gradient", accuracy], **runs)
print(study)
study.plot("compressed_nonconvex.png", ("rounds", "bits"))
