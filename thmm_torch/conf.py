"""In a checkout, makes the `conf/` beside this package importable as `thmm_torch.conf`.

A wheel has that folder inside the package, where Python prefers it to this file.
"""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

_FOLDER = Path(__file__).resolve().parents[1] / "conf"

_spec = spec_from_file_location(__name__, _FOLDER / "__init__.py")
if _spec is None or not _FOLDER.is_dir():
    raise ImportError(f"{_FOLDER} is missing. Copy the checkout's conf/ along with thmm_torch/, or install with pip.")
sys.modules[__name__] = module_from_spec(_spec)
