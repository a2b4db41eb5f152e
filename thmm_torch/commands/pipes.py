"""Output that never stops a command, though its reader may leave early or its encoding may lack a letter."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

_READER_GONE = errno.EINVAL if os.name == "nt" else errno.EPIPE


@contextmanager
def outliving_the_reader() -> Iterator[None]:
    """Drop what nobody reads, and go on: the files that a command has yet to write are its real output."""
    out = _Pipe(sys.stdout)
    err = _Pipe(sys.stderr)
    with redirect_stdout(out), redirect_stderr(err):
        try:
            yield
        finally:
            out.flush()
            err.flush()


class _Pipe:
    """Wraps an output stream, so that writing to it never fails."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream  # None if the process was started with it closed

    def write(self, text: str) -> int:
        try:
            self._call("write", text)
        except UnicodeEncodeError:  # Windows redirects output in a code page such as cp1252
            self._call("write", text.encode(self.encoding, "backslashreplace").decode(self.encoding))
        return len(text)

    def flush(self) -> None:
        self._call("flush")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _call(self, method: str, *arguments: str) -> None:
        if self._stream is None:
            return
        try:
            getattr(self._stream, method)(*arguments)
        except OSError as error:
            if error.errno not in (errno.EPIPE, _READER_GONE):
                raise
            # The stream keeps what it could not write, and would fail again when Python closes it.
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, self._stream.fileno())
            os.close(nowhere)
