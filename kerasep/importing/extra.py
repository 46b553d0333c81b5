"""The libraries that only importing needs."""

import importlib
from typing import Any

from kerasep.errors import Error


def import_extra(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Error(f"importing a checkpoint needs {module}. Install it with pip install 'kerasep[import]'.") from None
