"""Running code blocks one after another in a folder, and keeping what each prints."""

import contextlib
import io
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from thmm_torch.training.driver import quiet_lightning

ROOT = Path(__file__).parents[2]
_END_OF_BLOCK = "<end of block>"


def run_python(blocks: list[str], folder: Path, names: dict[str, Any]) -> list[str]:
    """The blocks leave their variables in `names`."""
    printed = []
    # Otherwise a table's layout would follow the terminal's width.
    layout = pd.option_context("display.width", 100, "display.max_columns", 20)
    with contextlib.chdir(folder), layout, quiet_lightning():
        for block in blocks:
            with contextlib.redirect_stdout(screen := io.StringIO()), contextlib.redirect_stderr(screen):
                exec(block, names)
            printed.append(screen.getvalue())
    return printed


def run_r(blocks: list[str], folder: Path) -> list[str]:
    """Install the R package into the folder, and run the blocks with it. R's device writes plot1.png and so on."""
    install = ["R", "CMD", "INSTALL", "--no-docs", "-l", folder, ROOT / "r-package"]
    subprocess.run(install, check=True, capture_output=True)
    script = ['png("plot%d.png", width = 660, height = 486)', *(f'{block}\ncat("{_END_OF_BLOCK}")' for block in blocks)]
    (folder / "page.R").write_text("\n".join(script), encoding="utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable, "R_LIBS": str(folder), "PYTHONUNBUFFERED": "1"}
    done = subprocess.run(
        ["Rscript", "page.R"], cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    printed = done.stdout.decode()
    if done.returncode:
        raise RuntimeError(f"R stopped:\n{printed}")
    return printed.split(_END_OF_BLOCK)[:-1]
