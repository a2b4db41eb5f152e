"""Optional dependencies."""

import importlib
from types import ModuleType

from thmm_torch.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """Import a module that an extra provides, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'This needs {module}, which is not installed. Run `pip install ".[{extra}]"` in the checkout.'
        ) from error
