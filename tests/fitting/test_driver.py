"""A fit under Lightning in a Slurm job, and the same fit without Lightning."""

import sys

import pytest
import torch
from examples import NEAR, quick_fit, ships
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import thmm_torch as thmm


def fit(**options):
    table = ships(rows=300, thresholds={"all": 11.0}).simulate(1)
    return quick_fit(table, threshold=NEAR, starts=3, test="score", replicates=19, **options)


@pytest.fixture(scope="module")
def under_slurm(tmp_path_factory):
    """As the second task of a job, in a folder where another project has left a checkpoint."""
    folder = tmp_path_factory.mktemp("slurm")
    torch.save({"state_dict": {"weight": torch.ones(1)}}, folder / "hpc_ckpt_1.ckpt")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name, value in {"NTASKS": "2", "PROCID": "1", "JOB_ID": "7", "JOB_NAME": "thmm"}.items():
            patch.setenv(f"SLURM_{name}", value)
        patch.setattr(rank_zero_only, "rank", 1)  # as Lightning sets it from SLURM_PROCID when it is imported
        patch.setattr(thmm.Result, "report", lambda _, path: path)
        result = fit(out=".")
        assert rank_zero_only.rank == 1
    return result, folder


def test_any_slurm_task_writes_its_curves_and_summary(under_slurm):
    tags = EventAccumulator(str(under_slurm[1] / "tensorboard")).Reload().Tags()["scalars"]
    assert "result/log_likelihood" in tags and any(not tag.startswith("result/") for tag in tags)


def test_without_out_there_is_no_lightning_but_a_bar_and_the_same_numbers(under_slurm, monkeypatch, capsys):
    """.ci/check-wheel checks in a new process that nothing else has imported it."""
    for name in [name for name in sys.modules if name.startswith(("lightning", "thmm_torch.training"))]:
        monkeypatch.setitem(sys.modules, name, None)
    bare, driven = fit(progress=True), under_slurm[0]
    assert "testing by" in capsys.readouterr().err
    assert torch.equal(bare.model.theta, driven.model.theta)
    for name in ("thresholds", "emissions", "optima", "tests"):
        assert getattr(bare, name).equals(getattr(driven, name))
