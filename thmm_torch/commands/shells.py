"""What shells do to a command line. cmd.exe passes single quotes on, and Windows' paths are full of backslashes."""

import os
import re
import shlex

from thmm_torch.errors import InputError

_OPENS_QUOTE = re.compile(r"'[+~]*[\w./]+=|[+~]*[\w./]+='")
_ITEM = r"""\s*(?:'([^']*)'|"([^"]*)"|([^,'"\s][^,]*?))\s*"""


def regrouped(arguments: list[str]) -> list[str]:
    """Join the words that single quotes were meant to hold together, and take the quotes off a whole argument."""
    words = []
    start = 0
    while start < len(arguments):
        end = _end_of_quote(arguments, start)
        word = " ".join(arguments[start : end + 1])
        if re.fullmatch(r"'.*=.*'", word, re.DOTALL):
            word = word[1:-1]
        words.append(word)
        start = end + 1
    return words


def _end_of_quote(arguments: list[str], start: int) -> int:
    opening = _OPENS_QUOTE.match(arguments[start])
    if not opening or arguments[start][opening.end() :].endswith("'"):
        return start
    for end in range(start + 1, len(arguments)):
        if _OPENS_QUOTE.match(arguments[end]) and not arguments[end].startswith(("bs=", "constraints=")):
            break
        if arguments[end].endswith("'"):
            return end
    return start


def windows_path(key: str, value: str) -> str:
    """Mend a quoted folder that ends in a backslash, which Windows and Hydra both take to escape the quote."""
    if re.fullmatch(r"'[^']*\\'", value):
        return value[1:-1]
    if "\\" in value and value.count('"') == 1:
        if not value.endswith('"'):
            raise InputError(f"{key} is {value}. Take the backslash off the end of its quoted path.")
        return value[:-1]
    return value


def split_paths(text: str) -> list[str] | None:
    """Split at commas outside quotes, and take every backslash as itself. None means that it is no such list."""
    if not re.fullmatch(rf"{_ITEM}(?:,{_ITEM})*", text):
        return None
    return ["".join(spellings) for spellings in re.findall(rf"{_ITEM}(?:,|$)", text)]


def quoted_for_shell(argument: str) -> str:
    """Quote an argument so that it can be pasted into this system's shell."""
    if os.name != "nt":
        return shlex.quote(argument)
    return argument if re.fullmatch(r"[\w=:./\\-]+", argument) else '"' + argument.rstrip("\\") + '"'
