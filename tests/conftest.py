import gc
from pathlib import Path

import pytest

import thmm_torch as thmm

SHARED = Path(__file__).resolve().parents[2] / "shared"
# As `thmm` does: searching torch's million lasting objects for garbage is slow.
gc.set_threshold(200_000)
# These start first, so that no process is left with a long one at the end. The tests of a folder share costly fixtures.
SLOWEST = (
    "tests/gpu/",
    "tests/studies/",
    "tests/inference/test_response_fits.py",
    "tests/report/",
    "tests/interface/test_pages.py",
    "tests/interface/test_code_blocks.py",
    "tests/interface/test_from_r.py",
    "tests/interface/test_saved_work.py",
    "tests/interface/test_command_line.py",
    "tests/inference/test_detection.py",
    "tests/inference/test_source_nulls.py",
    "tests/published/",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Under xdist, give each of the slowest parts, and each other file, to one process."""
    if not hasattr(config, "workerinput"):
        return

    def rank(item):
        return next((place for place, part in enumerate(SLOWEST) if item.nodeid.startswith(part)), len(SLOWEST))

    items.sort(key=rank)
    for item in items:
        is_slowest = rank(item) < len(SLOWEST)
        item.add_marker(pytest.mark.xdist_group(SLOWEST[rank(item)] if is_slowest else item.path.name))


@pytest.fixture(scope="session")
def shared():
    """Look up other people's data and reference results, which the repository does not carry."""

    def find(name):
        path = SHARED / name
        if not path.exists():
            pytest.skip(f"{name} is not in a folder 'shared' beside the repository")
        return path

    return find


@pytest.fixture
def without_reports(monkeypatch):
    """A report takes longer than a small fit, so tests that never open it leave it out."""
    monkeypatch.setattr(thmm.Result, "report", lambda _, path: path)


@pytest.fixture
def without_advice(monkeypatch):
    """Trying the other kinds of response is a quarter of a small fit's time, and only adds a warning."""
    monkeypatch.setattr("thmm_torch.inference.advice.better_shape", lambda *_: None)
