"""What a solve prints: shown as usual, and kept in case the solve fails."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from romkit.storage.secrets import redact

_KEPT = 20_000  # characters, from the end


class Transcript:
    """The end of some printed text."""

    def __init__(self) -> None:
        self._text = ""

    def __str__(self) -> str:
        return redact(("…" if len(self._text) > _KEPT else "") + self._text[-_KEPT:])

    def add(self, text: str) -> None:
        self._text = self._text[-_KEPT - 1 :] + text

    def clear(self) -> None:
        self._text = ""

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Keep what Python prints in this process. Compiled code and other programs go past it."""
        with (
            redirect_stdout(_Tee(sys.stdout, self)),
            redirect_stderr(_Tee(sys.stderr, self)),
        ):
            yield


class _Tee:
    def __init__(self, stream: TextIO, transcript: Transcript) -> None:
        self._stream = stream
        self._transcript = transcript

    def write(self, text: str) -> int:
        self._transcript.add(text)
        return self._stream.write(text)

    def flush(self) -> None:
        self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
