"""The tutorial's guiding example, and its heat equation."""

from __future__ import annotations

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
    """The thermal block: diffusion with a conductivity that is constant on each block.

    −∇·(a∇u) = 1 on the unit square or cube, u = 0 on the boundary, and a = θᵢ on block i.

    Parameters
    ----------
    blocks : sequence of 2 or 3 ints
        The number of blocks along each axis. They are numbered from the origin, x fastest.
    resolution : int, optional
        The cells along a side of the mesh: a multiple of each count of blocks. By default it is
        the first such multiple from 48, or from 12 in three dimensions.
    degree : {1, 2}
        The degree of the Lagrange elements.
    range : (low, high) or (low, high, "log")
        The positive range over which each conductivity θᵢ varies.
    product : {"h1", "h1_scaled", "h1_semi", "l2"}
        The inner product of V: that of H¹, the same with lengths in units of the domain's extent,
        the H¹ seminorm, or L².
    backend : {"auto", "firedrake", "skfem"}
        The finite-element library that assembles. "auto" takes Firedrake if it is installed.

    Returns
    -------
    AffineProblem
        With the parameters theta1, theta2, … and the output "mean". A state holds the values at
        the interior nodes.

    Raises
    ------
    InputError
        If the mesh does not line up with the blocks, or the range is not positive.

    References
    ----------
    O. Mula and A. Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2: the guiding example.

    Examples
    --------
    Twice the conductivity gives half the temperature.

    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> problem.solve([[1, 1, 1, 1], [2, 2, 2, 2]]).max(axis=1).round(4)
    array([0.0728, 0.0364])
    """
    return _steady_problem(blocks, resolution, degree, range, product, backend)[0]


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
    """The heat equation on the thermal block: ∂u/∂t − ∇·(a∇u) = 1, from u = 0.

    As in `thermal_block`, u = 0 on the boundary and a = θᵢ on block i.

    Parameters
    ----------
    blocks : sequence of 2 or 3 ints
        The number of blocks along each axis. They are numbered from the origin, x fastest.
    resolution : int, optional
        The cells along a side of the mesh: a multiple of each count of blocks. By default it is
        the first such multiple from 48, or from 12 in three dimensions.
    degree : {1, 2}
        The degree of the Lagrange elements.
    range : (low, high) or (low, high, "log")
        The positive range over which each conductivity θᵢ varies.
    duration : float
        The final time.
    steps : int
        The number T of equal implicit Euler steps, at least 2.
    product : {"h1", "h1_scaled", "h1_semi", "l2"}
        The inner product of V: that of H¹, the same with lengths in units of the domain's extent,
        the H¹ seminorm, or L².
    backend : {"auto", "firedrake", "skfem"}
        The finite-element library that assembles. "auto" takes Firedrake if it is installed.

    Returns
    -------
    AffineProblem
        A solve gives a trajectory (T, N): the state at the end of each step.

    Raises
    ------
    InputError
        If the duration is not positive or there are too few steps, and as for `thermal_block`.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.heat(resolution=4, duration=0.3, steps=3, backend="skfem")
    >>> problem.times.round(2)
    array([0.1, 0.2, 0.3])
    >>> problem.solve([1, 2, 3, 4]).shape
    (3, 9)
    """
    if not (duration > 0 and steps > 1):
        raise InputError("The heat equation needs a positive duration and at least two steps.")
    steady, box = _steady_problem(blocks, resolution, degree, range, product, backend)
    clock = Clock.of({"end": duration, "steps": steps}, steady.parameters)
    assert clock is not None
    mass = AffineSum.of([(1, box.mass)], steady.parameters.names)
    equation = replace(steady.equation, clock=clock, mass=mass)
    return replace(steady, name="heat", equation=equation, times=clock.times)


def _steady_problem(
    blocks: Sequence[int],
    resolution: int | None,
    degree: int,
    limits: Range,
    product: ProductName,
    backend: Backend,
) -> tuple[AffineProblem, UnitBox]:
    """The thermal block, and the discretization that assembled it."""
    if np.shape(blocks) not in [(2,), (3,)]:
        raise InputError(f"The blocks must be two or three counts, such as [2, 2], not {blocks}.")
    for count in blocks:
        require_count("A count of blocks", count)
    wanted = _RESOLUTIONS[len(blocks)] if resolution is None else resolution
    require_count("The resolution", wanted, least=2)
    step = lcm(*blocks)
    aligned = (wanted + step - 1) // step * step  # rounded up to a multiple of the step
    if resolution not in (None, aligned):
        raise InputError(
            f"A resolution of {resolution} does not line up with {list(blocks)} blocks: use a "
            f"multiple of {step}, such as {aligned}."
        )
    if ParameterSpace.of({"conductivity": limits}).low[0] <= 0:
        raise InputError(f"The conductivity must be positive, but its range is {list(limits)}.")
    box = UnitBox(len(blocks), aligned, degree, backend)
    names = numbered(prod(blocks))
    stiffness = list(map(box.stiffness, block_indicators(box.mesh.centroids, blocks)))
    parameters = ParameterSpace.of(dict.fromkeys(names, limits))
    inner = box.product(product, sum(stiffness))
    operator = zip(names, stiffness, strict=True)
    return box.problem("thermal_block", parameters, inner, operator), box


def block_indicators(points: Array, blocks: Sequence[int]) -> Mask:
    """The ψᵢ at these points, (blocks, points)."""
    along_axes = (points * blocks).astype(int).T
    block = np.ravel_multi_index(tuple(along_axes), blocks, order="F")
    return np.asarray(block == np.arange(prod(blocks))[:, None])
