"""The tutorial's guiding example."""

from collections.abc import Sequence
from math import lcm, prod

import numpy as np

from romkit.affine import AffineSum
from romkit.errors import InputError
from romkit.fem.assembly import Backend, ProductName
from romkit.parameters import ParameterSpace, numbered
from romkit.problems.affine import AffineProblem
from romkit.problems.unit_box import UnitBox


def thermal_block(
    blocks: Sequence[int] = (2, 2),
    resolution: int = 48,
    *,
    degree: int = 1,
    range: Sequence[float] = (1.0, 10.0),
    product: ProductName = "h1",
    backend: Backend = "auto",
) -> AffineProblem:
    """−∇·(a∇u) = 1 on the unit square or cube, u = 0 on the boundary, and a = θᵢ on block i.

    Blocks are numbered from the origin, x fastest. Each θᵢ varies over `range`, and the mesh has
    `resolution` cells a side.
    """
    if len(blocks) not in (2, 3) or min(blocks) < 1:
        raise InputError(f"The blocks must be two or three positive counts, not {list(blocks)}.")
    step = lcm(*blocks)
    if resolution % step:
        raise InputError(
            f"A resolution of {resolution} does not line up with {list(blocks)} blocks: use a "
            f"multiple of {step}, such as {-(-resolution // step) * step}."
        )
    if min(range) <= 0:
        raise InputError(f"The conductivity must be positive, but its range is {list(range)}.")
    names = numbered(prod(blocks))
    parameters = ParameterSpace.of(dict.fromkeys(names, range))
    box = UnitBox(len(blocks), resolution, degree, backend)
    block = np.ravel_multi_index(
        tuple((box.mesh.centroids * blocks).astype(int).T), blocks, order="F"
    )
    stiffness = [box.stiffness(block == index) for index in np.arange(len(names))]
    return AffineProblem(
        name="thermal_block",
        parameters=parameters,
        product=box.product(product, sum(stiffness)),
        geometry=box.geometry,
        backend=box.backend,
        operator=AffineSum.of(zip(names, stiffness, strict=True), names),
        load=AffineSum.of([(1, box.load)], names),
    )
