"""The choice between the finite-element libraries."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import get_args

from romkit.domain.geometry import Geometry
from romkit.errors import InputError, require_choice
from romkit.fem.assembly import Assembler
from romkit.inputs.arrays import Indices
from romkit.inputs.choices import Backend


def choose_backend(backend: Backend) -> Backend:
    """Resolve "auto", without the seconds that importing Firedrake takes."""
    require_choice("backend", backend, get_args(Backend))
    installed = find_spec("firedrake") is not None
    if backend == "firedrake" and not installed:
        raise InputError(
            "Firedrake is not installed: run scripts/install-firedrake, or set backend=skfem."
        )
    return "firedrake" if installed and backend != "skfem" else "skfem"


def assembler(
    backend: Backend, geometry: Geometry, boundaries: Sequence[Indices] = ()
) -> Assembler:
    """An assembler on `geometry`. Each boundary lists its facets by their vertices."""
    if choose_backend(backend) == "firedrake":
        from romkit.fem.firedrake import FiredrakeAssembler

        return FiredrakeAssembler(geometry, boundaries)
    from romkit.fem.skfem import SkfemAssembler

    return SkfemAssembler(geometry, boundaries)
