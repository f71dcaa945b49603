"""The tutorial's guiding example, and its heat equation."""

from collections.abc import Sequence
from dataclasses import replace
from math import lcm, prod

import numpy as np

from romkit.equations.clock import Clock
from romkit.errors import InputError, require_count
from romkit.inputs.arrays import Array, Mask
from romkit.inputs.choices import Backend, ProductName
from romkit.parametric.affine import AffineSum
from romkit.parametric.parameters import ParameterSpace, Range, numbered
from romkit.problems.affine import AffineProblem
from romkit.problems.unit_box import UnitBox

_RESOLUTIONS = {2: 48, 3: 12}  # by the dimension of space


def thermal_block(
    blocks: Sequence[int] = (2, 2),
    resolution: int | None = None,
    *,
    degree: int = 1,
    range: Range = (1.0, 10.0),
    product: ProductName = "h1",
    backend: Backend = "auto",
) -> AffineProblem:
    """−∇·(a∇u) = 1 on the unit square or cube, u = 0 on the boundary, and a = θᵢ on block i.

    Blocks are numbered from the origin, x fastest. Each θᵢ varies over `range`. The mesh has
    `resolution` cells a side: by default about 48, or 12 in three dimensions.
    """
    return _blocks(blocks, resolution, degree, range, product, backend)[0]


def heat(
    blocks: Sequence[int] = (2, 2),
    resolution: int | None = None,
    *,
    degree: int = 1,
    range: Range = (1.0, 10.0),
    duration: float = 0.05,
    steps: int = 20,
    product: ProductName = "h1",
    backend: Backend = "auto",
) -> AffineProblem:
    """∂u/∂t − ∇·(a∇u) = 1 on the thermal block, from u = 0, by `steps` implicit Euler steps."""
    if not (duration > 0 and steps > 1):
        raise InputError("The heat equation needs a positive duration and at least two steps.")
    steady, box = _blocks(blocks, resolution, degree, range, product, backend)
    clock = Clock.of({"end": duration, "steps": steps}, steady.parameters)
    assert clock is not None
    mass = AffineSum.of([(1, box.mass)], steady.parameters.names)
    equation = replace(steady.equation, clock=clock, mass=mass)
    return replace(steady, name="heat", equation=equation, times=clock.times)


def _blocks(
    blocks: Sequence[int],
    resolution: int | None,
    degree: int,
    limits: Range,
    product: ProductName,
    backend: Backend,
) -> tuple[AffineProblem, UnitBox]:
    if np.shape(blocks) not in [(2,), (3,)]:
        raise InputError(f"The blocks must be two or three counts, such as [2, 2], not {blocks}.")
    for count in blocks:
        require_count("A count of blocks", count)
    wanted = _RESOLUTIONS[len(blocks)] if resolution is None else resolution
    require_count("The resolution", wanted, least=2)
    step = lcm(*blocks)
    aligned = -(-wanted // step) * step
    if resolution not in (None, aligned):
        raise InputError(
            f"A resolution of {resolution} does not line up with {list(blocks)} blocks: use a "
            f"multiple of {step}, such as {aligned}."
        )
    if ParameterSpace.of({"conductivity": limits}).low[0] <= 0:
        raise InputError(f"The conductivity must be positive, but its range is {list(limits)}.")
    box, names = UnitBox(len(blocks), aligned, degree, backend), numbered(prod(blocks))
    stiffness = list(map(box.stiffness, block_indicators(box.mesh.centroids, blocks)))
    parameters = ParameterSpace.of(dict.fromkeys(names, limits))
    inner = box.product(product, sum(stiffness))
    return box.problem("thermal_block", parameters, inner, zip(names, stiffness, strict=True)), box


def block_indicators(points: Array, blocks: Sequence[int]) -> Mask:
    """The ψᵢ at these points, (blocks, points)."""
    block = np.ravel_multi_index(tuple((points * blocks).astype(int).T), blocks, order="F")
    return np.asarray(block == np.arange(prod(blocks))[:, None])
