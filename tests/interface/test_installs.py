"""What an install gets, and what is said when an extra is missing or broken."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from thmm_torch import InputError
from thmm_torch.extras import require


def test_a_platform_that_must_have_numpy_1_gets_a_pyarrow_that_can_use_it():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    wanted = [Requirement(line) for line in (*project["dependencies"], *project["optional-dependencies"]["formats"])]

    def allows(name, version, **platform):
        applying = [one for one in wanted if one.name == name and (not one.marker or one.marker.evaluate(platform))]
        return all(version in one.specifier for one in applying)

    intel = {"sys_platform": "darwin", "platform_machine": "x86_64"}
    assert not allows("numpy", "2.0", **intel) and not allows("pyarrow", "26.0", **intel)
    assert allows("pyarrow", "25.0", **intel) and allows("pyarrow", "26.0", sys_platform="linux")


@pytest.mark.parametrize(
    ("code", "said"),
    [
        (None, "is not installed"),
        ("raise ImportError('needs NumPy 2')", "installed but cannot be imported .needs NumPy 2"),
        ("raise ValueError('dtype size changed')", "installed but cannot be imported .dtype size"),
        ("import its_own_need", "installed but cannot be imported .No module named 'its_own_need'"),
    ],
)
def test_a_broken_extra_is_not_called_missing(code, said, tmp_path, monkeypatch):
    if code:
        (tmp_path / "an_extra.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=said):
        require("an_extra.part", "formats")
