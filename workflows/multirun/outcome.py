"""How a job of a sweep ended."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from romkit.errors import InputError, RomkitError, nearest
from romkit.storage.secrets import redact

from ..result import Result


@dataclass(frozen=True)
class Outcome:
    """Plain data, so that it can come back from a batch job.

    record: what its results.json holds, unless it failed before that.
    error: why it failed; empty if it did not.
    is_logged: whether it has an MLflow run under this sweep's.
    is_skipped: whether an earlier start of the sweep had finished it.
    """

    folder: Path
    record: dict[str, Any] | None = None
    error: str = ""
    is_bad_input: bool = False
    is_logged: bool = False
    is_skipped: bool = False

    def failed(self, error: Exception) -> Self:
        """The same, ended by this error."""
        text = redact(str(error)) or type(error).__name__
        return replace(self, error=text, is_bad_input=isinstance(error, InputError))

    @cached_property
    def result(self) -> Result:
        return Result() if self.record is None else Result.of_record(self.record)

    @property
    def cause(self) -> str:
        """The error's first line; if that only announces a traceback or a message, also its point."""
        first, *rest = self.error.splitlines() or [""]
        points = (line for line in rest if line[:1].strip() and not line.startswith("Traceback"))
        return f"{first} {next(points, '')}".strip() if first.endswith(":") else first

    def objective(self, name: str) -> float:
        """The value of this name, or the last point of the curve."""
        found = self.result.last_values()
        if name not in found:
            hint = nearest(name, list(found)) or f" See {self.folder / 'results.json'}."
            raise InputError(f"objective={name} is not among the job's results.{hint}")
        if not math.isfinite(found[name]):
            raise RomkitError(f"The job's {name} is not a finite number.")
        return float(found[name])
