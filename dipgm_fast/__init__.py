"""Decentralized composite optimization: agents on a graph reach the joint optimum by talking to
neighbours.
"""

from . import _checkout  # noqa: F401

# isort: split
from . import _moved  # noqa: F401
from ._base.warnings import ConvergenceWarning, StepSizeWarning
from ._comparison.compare import compare
from ._comparison.reference import reference_solution
from ._comparison.report import Comparison, load_comparison
from ._comparison.sweeps import Sweep, sweep
from ._data.graphs.loading import load_network
from ._data.loading import load_data, load_shards
from ._data.partition import partition
from ._engine.inner import Inner
from ._engine.reporting import Progress
from ._inference.infer import infer
from ._methods.generators import Agents
from ._model.conditions import Conditions, Quantize, RandomK, TopK
from ._model.losses import (
    Cox,
    CustomLoss,
    Gamma,
    Hinge,
    Huber,
    LeastSquares,
    Logistic,
    Loss,
    Multinomial,
    NegativeLog,
    Poisson,
    Quadratic,
    Quantile,
    SquaredHinge,
)
from ._model.network import Network
from ._model.penalties.base import Penalty
from ._model.penalties.custom import CustomPenalty
from ._model.penalties.groups import Ball, GroupLasso, L2Norm, LatentGroupLasso
from ._model.penalties.linear import (
    GeneralizedLasso,
    LinearEquality,
    Polyhedron,
    difference_matrix,
    incidence_matrix,
)
from ._model.penalties.ordered import OSCAR, FusedLasso, LInf
from ._model.penalties.separable import L1, Box, ElasticNet
from ._model.problem import Problem
from ._model.smooth_penalties import CustomSmooth, GemanMcClure
from ._results.formats import Latex
from ._results.inference import Inference
from ._results.outcome import Outcome
from ._results.paths import CrossValidation, Path
from ._results.result import Result, load_result
from ._results.traffic import Traffic
from ._solving.path import solve_path
from ._solving.solve import solve
from ._solving.validation import cross_validate
from ._tracing.declaring import method
from ._tracing.ops import Ops
from ._version import __version__

__all__ = [
    "L1",
    "OSCAR",
    "Agents",
    "Ball",
    "Box",
    "Comparison",
    "Conditions",
    "ConvergenceWarning",
    "Cox",
    "CrossValidation",
    "CustomLoss",
    "CustomPenalty",
    "CustomSmooth",
    "ElasticNet",
    "FusedLasso",
    "Gamma",
    "GemanMcClure",
    "GeneralizedLasso",
    "GroupLasso",
    "Hinge",
    "Huber",
    "Inference",
    "Inner",
    "L2Norm",
    "LInf",
    "LatentGroupLasso",
    "Latex",
    "LeastSquares",
    "LinearEquality",
    "Logistic",
    "Loss",
    "Multinomial",
    "NegativeLog",
    "Network",
    "Ops",
    "Outcome",
    "Path",
    "Penalty",
    "Poisson",
    "Polyhedron",
    "Problem",
    "Progress",
    "Quadratic",
    "Quantile",
    "Quantize",
    "RandomK",
    "Result",
    "SquaredHinge",
    "StepSizeWarning",
    "Sweep",
    "TopK",
    "Traffic",
    "__version__",
    "compare",
    "cross_validate",
    "difference_matrix",
    "incidence_matrix",
    "infer",
    "load_comparison",
    "load_data",
    "load_network",
    "load_result",
    "load_shards",
    "method",
    "partition",
    "reference_solution",
    "solve",
    "solve_path",
    "sweep",
]
