"""Which reader a mesh file goes to."""

from pathlib import Path

from romkit.errors import InputError
from romkit.io.files import existing, reading
from romkit.io.meshes.abaqus import read_abaqus
from romkit.io.meshes.gmsh import read_gmsh
from romkit.io.meshes.med import read_med
from romkit.io.meshes.nastran import read_nastran
from romkit.io.meshes.tagged import TaggedMesh, tagged_mesh
from romkit.io.meshes.xdmf import read_xdmf
from romkit.io.text import read_start

_GMSH = "a Gmsh mesh", read_gmsh
_READERS = {
    ".msh": _GMSH,
    ".inp": ("an Abaqus mesh", read_abaqus),
    **dict.fromkeys((".bdf", ".nas", ".fem", ".dat"), ("a Nastran mesh", read_nastran)),
    ".med": ("a MED mesh", read_med),
    **dict.fromkeys((".xdmf", ".xmf"), ("an XDMF mesh", read_xdmf)),
}


def read_mesh(file: str | Path) -> TaggedMesh:
    """The triangles or tetrahedra of a file, with its sets."""
    path = existing(file)
    reader = _GMSH if "$MeshFormat" in read_start(path) else _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(
            f"{path} is no mesh that romkit reads ({', '.join(_READERS)}). Gmsh converts most others, "
            f"and meshes a .geo: `gmsh {path.name} -3 -o mesh.msh`."
        )
    form, read = reader
    with reading(path, form):
        return tagged_mesh(read(path), path)
