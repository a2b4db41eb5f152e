"""The HTML page."""

from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from thmm_torch.data.writing import atomic_write

if TYPE_CHECKING:
    from thmm_torch.result import Result


def notebook_html(result: "Result") -> str:
    return f"<pre>{escape(result.summary())}</pre>"


def write_page(result: "Result", path: Path) -> Path:
    with atomic_write(path) as temporary:
        temporary.write_text(f'<!doctype html><meta charset="utf-8">{notebook_html(result)}', encoding="utf-8")
    return path
