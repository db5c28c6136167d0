"""In a source checkout, makes the sibling folder kernels/ importable under its installed name."""

import importlib.util
import sys
from pathlib import Path

_root = Path(__file__).parent.parent
_kernels = _root / "kernels"

if (
    "dipgm_kernels" not in sys.modules
    and (_root / "pyproject.toml").is_file()
    and (_kernels / "compiler").is_dir()
):
    _spec = importlib.util.spec_from_file_location("dipgm_kernels", _kernels / "__init__.py")
    assert _spec is not None and _spec.loader is not None
    sys.modules[_spec.name] = importlib.util.module_from_spec(_spec)
    _spec.loader.exec_module(sys.modules[_spec.name])
