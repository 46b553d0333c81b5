"""The optional dependencies of scoring."""

import importlib
from types import ModuleType

from kerasep.errors import SettingError


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SettingError(f"{module} is not installed. Run: pip install 'kerasep[{extra}]'") from None
    except RuntimeError as error:
        raise SettingError(f"{module} cannot be loaded: {error}") from None
