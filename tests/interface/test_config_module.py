"""The top-level conf/ is the config module `thmm_torch.conf`. .ci/check-wheel checks the same of the wheel."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import hydra

ROOT = Path(__file__).parents[2]


def help_of_a_copy(folder):
    command, environment = [sys.executable, "-m", "thmm_torch", "fit", "--help"], {"PYTHONPATH": str(folder)}
    return subprocess.run(command, env=os.environ | environment, cwd=folder.parent, capture_output=True, text=True)


def test_a_users_hydra_code_composes_from_it():
    with hydra.initialize_config_module("thmm_torch.conf", version_base="1.3"):
        assert hydra.compose("fit", ["model=movement"]).model.streams == {"step": "gamma", "angle": "vonmises"}


def test_a_copy_of_the_checkout_uses_its_own_configs(tmp_path):
    copy = tmp_path / "copy"
    shutil.copytree(ROOT / "thmm_torch", copy / "thmm_torch")
    assert "Copy the checkout's conf/" in help_of_a_copy(copy).stderr
    shutil.copytree(ROOT / "conf", copy / "conf")
    (copy / "conf/scenario/only_in_the_copy.yaml").write_text("rows: 10\n")
    assert "only_in_the_copy" in help_of_a_copy(copy).stdout
