"""MED meshes, as Salome writes them, with their groups of cells, faces and nodes."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Indices
from romkit.io.meshes.tagged import Elements, Listing, no_simplices

_DIMENSIONS = {"PO1": 0, "SE2": 1, "SE3": 1, "TR3": 2, "TR6": 2, "TR7": 2, "TE4": 3, "T10": 3}


def read_med(path: Path) -> Listing:
    import h5py

    with h5py.File(path, "r") as file:
        names = list(file.get("ENS_MAA", ()))
        if len(names) != 1:
            raise InputError(
                f"{path} must hold one mesh, and has: {', '.join(names) or 'none'}. Export one alone."
            )
        mesh = file["ENS_MAA"][names[0]]
        families = file.get(f"FAS/{names[0]}") or mesh.get("FAS", {})
        mesh = mesh if "NOE" in mesh else mesh[min(mesh)]  # its first instant
        groups = _groups(families)
        elements = []
        for kind, cells in mesh["MAI"].items():
            if kind not in _DIMENSIONS:
                raise no_simplices(path, kind)
            elements.append(Elements(_DIMENSIONS[kind], _rows(cells["NOD"]), _sets(cells, groups)))
        points = _rows(mesh["NOE/COO"])
        node_sets = {name: rows + 1 for name, rows in _sets(mesh["NOE"], groups).items()}
    return Listing(np.arange(len(points)) + 1, points, elements, node_sets)


def _rows(array: Any) -> Any:
    """MED stores a column after another."""
    return array[...].reshape(-1, int(array.attrs["NBR"])).T


def _groups(families: Any) -> dict[str, list[int]]:
    """The numbers of the families that make up each group."""
    groups = defaultdict(list)
    for kind in ("ELEME", "NOEUD"):
        for family in families.get(kind, {}).values():
            for name in family["GRO/NOM"][...] if "GRO" in family else ():
                text = name.tobytes().partition(b"\0")[0].decode(errors="replace").strip()
                groups[text].append(int(family.attrs["NUM"]))
    return groups


def _sets(entities: Any, groups: dict[str, list[int]]) -> dict[str, Indices]:
    families = entities["FAM"][...] if "FAM" in entities else np.arange(0)
    found = {name: np.flatnonzero(np.isin(families, numbers)) for name, numbers in groups.items()}
    return {name: rows for name, rows in found.items() if len(rows)}
