"""A page's code blocks, and the `output` block that follows each one that prints.

An output block that ends in a line `[...]` is abridged: it keeps as many paragraphs as it has. A comment at the foot of
the page holds a digest of the code and the output, which shows an edit to either even where the code cannot be run.
"""

import hashlib
import re
from collections.abc import Iterator
from typing import NamedTuple

_ABRIDGED = "[...]"
_BLOCK = re.compile(r"^```(?:python|r)\n(?P<code>.*?)^```\n(?:\n```output\n(?P<output>.*?)\n```\n)?", re.S | re.M)
_DIGEST = re.compile(r"\n<!-- experiments\.pages (\w+) -->\n")
_FENCE = re.compile(r"^ *(```|~~~)(?P<language>\w*)(?P<options>[^\n]*)\n(?P<text>.*?)^ *\1$", re.S | re.M)
INSTALLS_IN_R = "install.packages("


class Fenced(NamedTuple):
    """A block of any language."""

    language: str
    file: str | None  # its title, if the reader is to save it
    text: str


def fenced(page: str) -> list[Fenced]:
    """List every block of a page, whether or not it is run here."""
    blocks = []
    for fence in _FENCE.finditer(page):
        title = re.search(r'title="(.*?)"', fence["options"])
        blocks.append(Fenced(fence["language"], title[1] if title else None, fence["text"]))
    return blocks


def _blocks(page: str) -> list[re.Match]:
    return [block for block in _BLOCK.finditer(page) if INSTALLS_IN_R not in block["code"]]


def code(page: str) -> list[str]:
    return [block["code"] for block in _blocks(page)]


def outputs(page: str) -> list[str]:
    return [block["output"] or "" for block in _blocks(page)]


def with_outputs(page: str, printed: Iterator[str]) -> str:
    """Take what each code block printed, in their order."""
    page = _DIGEST.sub("", page)
    parts, end = [], 0
    for block in _blocks(page):
        parts += [page[end : block.end("code")], "```\n"]
        if output := _as_shown(next(printed), block["output"] or ""):
            parts.append(f"\n```output\n{output}\n```\n")
        end = block.end()
    page = "".join([*parts, page[end:]])
    return f"{page}\n<!-- experiments.pages {_digest(page)} -->\n"


def is_as_made(page: str) -> bool:
    """Whether the code and the output are still those of the last run."""
    return _DIGEST.findall(page) == [_digest(page)]


def _digest(page: str) -> str:
    return hashlib.sha256("".join(block[0] for block in _blocks(page)).encode()).hexdigest()[:12]


def _as_shown(printed: str, earlier: str) -> str:
    # A progress bar wipes itself with carriage returns.
    lines = [line.rpartition("\r")[2].rstrip() for line in printed.replace("\r\n", "\n").split("\n")]
    output = "\n".join(lines).strip("\n")
    if earlier.endswith(_ABRIDGED):
        return "\n\n".join([*output.split("\n\n")[: earlier.count("\n\n")], _ABRIDGED])
    return output
