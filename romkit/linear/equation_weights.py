"""The weight of each field's equations in the norm of a residual, so that their units play no part."""

import numpy as np

from romkit.equations.structure import fields_among
from romkit.inputs.arrays import Array
from romkit.problems.affine import EquationProblem
from romkit.solvers.full import FullDynamics


def equation_weights(problem: EquationProblem) -> Array:
    """A factor for each free row, the same within a field. With one field, all are 1.

    A residual times these is about the error that would cause it. With J the Jacobian at the centre
    of the box and X the inner product, a field's factor is 1 / √(mean over its rows i of
    Σⱼ Jᵢⱼ² / (Xᵢᵢ Xⱼⱼ)).
    """
    equation, clock = problem.equation, problem.equation.clock
    weights = np.ones(len(equation.free))
    fields = fields_among(equation.free, problem.product)
    if len(fields) < 2:
        return weights
    dynamics = FullDynamics(equation, problem.parameters.centre)
    jacobian = dynamics.jacobian(-1, 1 / clock.end if clock else 0.0, 1.0, dynamics.start[None])
    diagonal = problem.product.matrix.diagonal()[equation.free]
    squares = jacobian.multiply(jacobian) @ (1 / diagonal) / diagonal
    for entries in fields:
        weights[entries] = 1 / (np.sqrt(squares[entries].mean()) or 1.0)
    return weights
