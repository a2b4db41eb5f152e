"""Makes a site of the Markdown that GitHub shows: the README is its home page, and equations become MathML."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_FROM_THE_ROOT = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md", "LICENSE": "LICENSE.txt"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, place in _FROM_THE_ROOT.items():
        text = (_ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, place, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    for name, place in _FROM_THE_ROOT.items():
        markdown = re.sub(rf"\]\((\.\./)?{re.escape(name)}", f"]({place}", markdown)
    return re.sub(r"```math\n(.*?)```", _as_mathml, markdown, flags=re.DOTALL)


def _as_mathml(equation: re.Match) -> str:
    """Browsers draw it themselves, so the site needs no network."""
    return f'<div class="equation">{convert(equation[1], display="block")}</div>'
