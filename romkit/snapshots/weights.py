"""The mean of a set, and the weights that keep the units of its fields from deciding a basis."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import TypeVar

import numpy as np

from romkit.errors import InputError, require_choice, require_kind
from romkit.inputs.arrays import Array, root_mean_square
from romkit.parallel import INLINE, Executor
from romkit.slices.sliced import Rows, materialized
from romkit.snapshots.by_field import field_norms
from romkit.snapshots.by_slices import sliced_if_large, states_at
from romkit.snapshots.passes import total_of
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots

log = logging.getLogger(__name__)

Set = TypeVar("Set", bound=Snapshots)

_VECTORS = 4  # about the room that the mean and the product take in a worker
_CONSTANT = 1e-12  # of a field's norm: less variation than this is round-off
_FAINT = 1e-6  # and less than this may be the rounding of a file
_NEGLIGIBLE = 1e-13  # of the largest variation: a field this small may be the round-off of a zero


def mean_of(snapshots: Snapshots, executor: Executor = INLINE) -> Rows:
    """The mean state. Differences from the first are summed, so that an offset costs no digit."""

    def add(states: Array, first_row: int, total: Array) -> Array:
        total += states.sum(axis=0)
        return np.empty((len(states), 0))

    first = states_at(snapshots, [0], executor)[0]
    total = total_of(snapshots.about(first), add, 1, executor)[0]
    mean: Rows = materialized(first + total / len(snapshots))
    return mean


def weigh_fields(
    snapshots: Set, weights: Mapping[str, float] | None = None, *, executor: Executor = INLINE
) -> Set:
    """Weigh the fields of a set in its product, ‖u‖² = Σ w_f ‖u_f‖², so that none hides another.

    A field that is not given a weight is balanced: w_f = 1 / mean ‖u_f − ū_f‖². Each then varies by
    as much as the others, whatever its unit. One that does not vary is scaled by its norm.

    Parameters
    ----------
    snapshots : Snapshots
        The training set. A basis of it measures all other states with the same weights.
    weights : dict, optional
        Positive weights, by the fields' names.
    executor : Executor
        Where the snapshots are read.

    Returns
    -------
    Snapshots
        The same states. Their `product.fields` tell the weights. A set with only one field is
        returned as it is.

    Raises
    ------
    InputError
        If a name is not that of a field, a weight is not a positive number, or weights are given
        for states that have only one field.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> fields = {"u": (0, 1), "p": (1, 2)}
    >>> load = [("k", np.array([1.0, 100.0]))]
    >>> problem = romkit.matrix_problem({"k": (1, 3)}, [(1, np.eye(2))], load, fields=fields)
    >>> balanced = romkit.weigh_fields(problem.snapshots([[1], [3]]))
    >>> [(field.name, round(field.weight, 6)) for field in balanced.product.fields]
    [('u', 1.0), ('p', 0.0001)]
    """
    require_kind("The snapshots", snapshots, Snapshots, "take them from a sweep or an import")
    product = snapshots.product
    given = checked_weights(weights, product)
    if not product.by_field:
        return snapshots
    if len(given) < len(product.fields):
        given = _balanced(snapshots, executor) | given
    return replace(snapshots, product=product.weighted(given))


def checked_weights(weights: Mapping[str, float] | None, product: InnerProduct) -> dict[str, float]:
    """The weights, if they are positive and belong to fields of this product."""
    if not isinstance(weights, Mapping | None):
        raise InputError(f"Weights are given as {{field: weight}}, not as {weights!r:.60}.")
    if weights and not product.by_field:
        raise InputError("Weights set several fields against each other, and there is only one.")
    for name, weight in (weights or {}).items():
        require_choice("field", name, [each.name for each in product.fields])
        if not isinstance(weight, Real) or not 0 < float(weight) < np.inf:
            raise InputError(f"The weight of {name} must be a positive number, not {weight!r}.")
    return {name: float(weight) for name, weight in (weights or {}).items()}


def _balanced(snapshots: Snapshots, executor: Executor) -> dict[str, float]:
    """w_f = 1 / mean ‖u_f − ū_f‖² for each field, or 1 / mean ‖u_f‖² if it does not vary."""
    snapshots = sliced_if_large(snapshots, _VECTORS, executor)
    product = snapshots.product
    mean = mean_of(snapshots, executor)
    variations = root_mean_square(field_norms(snapshots.about(mean), executor), axis=0)
    norms = np.hypot(variations, product.field_norms(mean[None])[0])
    scales = np.where(variations > _CONSTANT * norms, variations, norms)
    for each, variation, norm in zip(product.fields, variations, norms, strict=True):
        is_faint = variation < max(_FAINT * norm, _NEGLIGIBLE * variations.max())
        if is_faint and variation > _CONSTANT * norm:
            log.warning(
                f"The field {each.name} varies by only {variation:.2g}, and is given as much weight "
                "as the others. If that is rounding, leave it out or give it a weight of your own."
            )
    return {
        each.name: float(scale**-2) if scale else 1.0
        for each, scale in zip(product.fields, scales, strict=True)
    }
