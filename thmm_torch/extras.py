"""Optional dependencies."""

import importlib
from importlib import metadata
from types import ModuleType

import numpy as np

from thmm_torch.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """Import a module that an extra provides, or say how to install or mend it."""
    install = f'`pip install ".[{extra}]"` in the checkout'
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except (ImportError, AttributeError, ValueError, OSError) as error:  # a build for another NumPy gives any of these
        if isinstance(error, ModuleNotFoundError) and (error.name or package).partition(".")[0] == package:
            raise InputError(f"This needs {module}, which is not installed. Run {install}.") from error
        raise InputError(
            f"This needs {package}, which is installed but cannot be imported ({error}). Install a version of it "
            f"that suits NumPy {np.__version__}, or run {install}."
        ) from error


def installed_version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
