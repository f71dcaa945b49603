"""What a job of a sweep takes over from the job before it, if their settings agree."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..console import log

Made = TypeVar("Made")


class Previous:
    """The last thing of each kind, such as the assembled problem or its checked stores."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[object, Any, list[str]]] = {}

    def has(self, kind: str, settings: object) -> bool:
        return kind in self._kept and self._kept[kind][0] == settings

    def forget(self, kind: str) -> None:
        self._kept.pop(kind, None)

    def made(self, kind: str, settings: object, make: Callable[[], Made], notes: list[str]) -> Made:
        """What `make` gives, or gave for these settings; its warnings are then said again.

        notes: the list that the job's warnings go to.
        """
        if not self.has(kind, settings):
            self.forget(kind)  # so that two are never held
            before = len(notes)
            self._kept[kind] = settings, make(), notes[before:]
        made: Made = self._kept[kind][1]
        for note in self._kept[kind][2]:
            log.warning(note)
        return made
