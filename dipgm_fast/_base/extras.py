"""Libraries that only some files need."""

import importlib
from typing import Any


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise MissingExtra(
            f"{purpose} needs {package}: pip install {package}, or the `{extra}` extra"
        ) from None


class MissingExtra(ImportError, ValueError):
    """To a caller it is one more file that cannot be read."""
