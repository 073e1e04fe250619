"""Importing optional dependencies.

No compiled code depends on this module.
"""

import importlib
from typing import Any


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which is in rgeo's extra [{extra}]: pip install {package}"
        ) from error
