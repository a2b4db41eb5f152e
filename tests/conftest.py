import gc
from pathlib import Path

import pytest

import thmm_torch as thmm

SHARED = Path(__file__).resolve().parents[2] / "shared"
# As `thmm` does: searching torch's million lasting objects for garbage is slow.
gc.set_threshold(200_000)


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
