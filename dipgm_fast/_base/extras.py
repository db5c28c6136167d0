"""Libraries that only some files need."""

import importlib
from typing import Any


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a library, or raise an error that says which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise MissingExtra(
            f"{purpose} needs {package}: pip install {package}, or the `{extra}` extra"
        ) from None


class MissingExtra(ImportError, ValueError):
    """A library is missing. It is a ValueError too, as the file cannot be read either way."""
