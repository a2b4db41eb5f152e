"""The analyses that the docs show, and the files of the repository that each one makes."""

import base64
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from PIL import Image

from experiments.pages import comparing, text
from experiments.pages.running import ROOT

_FIGURES = "docs/figures"
_TUTORIAL_PAGES = tuple(
    f"docs/{name}.md" for name in ("tutorial", "zones", "plans", "report", "prepare", "models", "responses")
)


@dataclass(frozen=True)
class Analysis:
    """Pages whose code runs in one session. A `map.png` that it saves becomes `docs/figures/<name>-map.png`."""

    name: str
    pages: tuple[str, ...]
    report: str | None = None  # where its report.html is published

    def code(self) -> list[str]:
        return [block for page in self.pages for block in text.code(read(page))]

    def files(self, printed: list[str], folder: Path) -> dict[str, bytes]:
        """Give the files as they should be, by their paths, after a run in the folder that printed this."""
        outputs = iter(printed)
        files = {page: text.with_outputs(read(page), outputs).encode() for page in self.pages}
        for picture in sorted(folder.glob("*.png")):
            files[f"{_FIGURES}/{self.name}-{picture.name}"] = _with_a_palette(picture.read_bytes())
        if self.report:
            files[self.report] = _lighter((folder / "report.html").read_text(encoding="utf-8")).encode()
        return files

    def pictures(self) -> list[str]:
        return [f"{_FIGURES}/{path.name}" for path in sorted((ROOT / _FIGURES).glob(f"{self.name}-*.png"))]

    def write(self, files: dict[str, bytes]) -> None:
        for path in self.pictures():
            (ROOT / path).unlink()
        for path, content in files.items():
            (ROOT / path).write_bytes(content)

    def stale(self, files: dict[str, bytes]) -> list[str]:
        """Say where the repository differs from these files."""
        found = [f"{path}: the code no longer draws it" for path in self.pictures() if path not in files]
        for path, fresh in files.items():
            found += [f"{path}: {difference}" for difference in _differences(ROOT / path, fresh) if difference]
        return found


ANALYSES = {
    analysis.name: analysis
    for analysis in (
        Analysis("readme", ("README.md",)),
        Analysis("tutorial", _TUTORIAL_PAGES, report="docs/example-report.html"),
        Analysis("pytorch", ("docs/pytorch.md",)),
        Analysis("from-r", ("docs/from-r.md",)),
        Analysis("reindeer", ("docs/reindeer.md",)),
    )
}
REINDEER_FILES = ("reindeer_roads.csv.gz", "reindeer_public_roads.gpkg")


def read(page: str) -> str:
    return (ROOT / page).read_text(encoding="utf-8")


def _differences(path: Path, fresh: bytes) -> Iterator[str | None]:
    if not path.exists():
        yield "it is missing"
    elif path.suffix == ".png":
        yield comparing.picture_difference(path.read_bytes(), fresh)
    elif path.suffix == ".html":
        yield comparing.report_difference(path.read_bytes(), fresh)
    else:
        shown = path.read_text(encoding="utf-8")
        yield from map(comparing.text_difference, text.outputs(shown), text.outputs(fresh.decode()))


def _with_a_palette(png: bytes) -> bytes:
    """A plot has few colours, and a palette cuts its file to a third."""
    image = Image.open(io.BytesIO(png)).convert("RGBA")
    if image.getextrema()[3][0] == 255:  # of the two methods, only the coarser keeps transparency
        image = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    else:
        image = image.quantize(64, Image.Quantize.FASTOCTREE)
    image.save(smaller := io.BytesIO(), "PNG", optimize=True)
    return smaller.getvalue()


def _lighter(report: str) -> str:
    """Most of a report's weight is the map's bitmaps, which lie within its SVG."""

    def lighter_svg(svg: bytes) -> bytes:
        return _change_embedded(svg.decode(), "image/png", _with_a_palette).encode()

    return _change_embedded(report, "image/svg+xml", lighter_svg)


def _change_embedded(document: str, kind: str, change: Callable[[bytes], bytes]) -> str:
    def changed(found: re.Match) -> str:
        return found[1] + base64.b64encode(change(base64.b64decode(found[2]))).decode()

    return re.sub(rf'(data:{re.escape(kind)};base64,)([^"]*)', changed, document)
