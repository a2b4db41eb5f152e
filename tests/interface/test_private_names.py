"""The check that CI makes with .ci/private_names.py."""

import runpy
from pathlib import Path

import pytest

trespasses = runpy.run_path(str(Path(__file__).parents[2] / ".ci/private_names.py"))["trespasses"]
OWNER = "_LIMIT = 1\nclass Fit:\n    def __init__(self):\n        self._setup = 1\n    def _draw(self): ...\n"


def found(root, path, code):
    for name, text in (("thmm_torch/model/fit.py", OWNER), (path, code)):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return [line.partition(":")[0] for line in trespasses(root)]


@pytest.mark.parametrize(
    "code",
    [
        "from thmm_torch.model.fit import _LIMIT",
        "import thmm_torch.model._hidden",
        "fit._LIMIT",
        "result._setup.rows",
        "result._setup = 2",
        "getattr(result, '_draw')",
        "class Mine(Fit):\n    def run(self):\n        self._draw()",
    ],
)
def test_a_private_name_is_for_its_own_package_and_tests(tmp_path, code):
    for path in ("thmm_torch/model/other.py", "tests/test_fit.py"):
        assert found(tmp_path, path, code) == []
    outsiders = ["experiments/run.py", "thmm_torch/api.py", "thmm_torch/report/page.py"]
    assert [found(tmp_path, path, code) for path in outsiders][-1] == outsiders


@pytest.mark.parametrize(
    ("code", "count"),
    [
        ("from ..model.fit import _LIMIT", 1),
        ("def _draw(result):\n    result._draw()", 1),
        ("class Page:\n    def _draw(self, other):\n        other._draw()", 0),
        ("from thmm_torch import __version__\nrow._asdict()\nos._exit(0)", 0),
    ],
)
def test_relative_imports_and_names_that_only_look_alike(tmp_path, code, count):
    assert len(found(tmp_path, "thmm_torch/report/page.py", code)) == count
