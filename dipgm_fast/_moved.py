"""A pickle names the module of each class in it. Those that a release had, and that are gone, are
kept here.
"""

import sys
import types

from ._base.warnings import ConvergenceWarning, StepSizeWarning
from ._model.old_pickles import Fields
from ._results.result import Result

_MOVED: dict[str, dict[str, type]] = {
    "dipgm_fast._result": {"Result": Result},
    "dipgm_fast._warnings": {
        "ConvergenceWarning": ConvergenceWarning,
        "StepSizeWarning": StepSizeWarning,
    },
    "dipgm_fast._model.smooth": {"SmoothTerms": Fields},
    "dipgm_fast._model.spectrum": {"Spectrum": Fields},
    "dipgm_fast._model.penalties.assignment": {"Assignment": Fields},
    "dipgm_kernels.graph": {"Graph": Fields},
    "dipgm_kernels.layout": {"Rows": Fields},
}

for _name, _classes in _MOVED.items():
    vars(sys.modules.setdefault(_name, types.ModuleType(_name))).update(_classes)
