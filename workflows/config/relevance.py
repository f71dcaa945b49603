"""Which task reads which settings, so that one given in vain does not pass in silence."""

from collections.abc import Sequence

from .overrides import key_of

BUILDING = ("study", "snapshots", "widths", "pbdw", "reduce", "sensors", "nonlinear")
"""The tasks that start from a problem."""

_READERS = {  # a key, or a whole section; the most exact entry holds
    "problem": BUILDING,
    "product": BUILDING,
    "basis.method": ("study", "pbdw", "reduce", "sensors"),
    "basis.methods": ("study", "widths"),
    "basis.centre": ("study", "widths", "pbdw", "reduce", "sensors"),
    "sensors": ("study", "pbdw", "sensors"),
    "pbdw": ("study", "pbdw"),
    "pbdw.noise": ("study", "pbdw", "estimate"),
    "placement": ("sensors",),
    "nonlinear": ("nonlinear",),
    "extremes": ("reduce",),
    "model": ("predict", "estimate"),
    "input": ("predict", "estimate", "log"),
    "fields": ("predict", "estimate"),
    "until": ("predict",),
    "fit_parameters": ("estimate",),
    "verify": ("status",),
    "delete": ("delete",),
}


def unused_settings(task: str, overrides: Sequence[str]) -> list[str]:
    """A sentence for each of the overrides that the task does not read."""
    notes = []
    for key in map(key_of, overrides):
        readers = _READERS.get(key) or _READERS.get(key.partition(".")[0])
        if readers and task not in readers:
            notes.append(f"task={task} does not use {key}, which is for {', '.join(readers)}.")
    return notes
