"""The errors of nonlinear models against their latent dimension."""

from dataclasses import replace

import numpy as np

from romkit.linear.curves import ErrorCurve
from romkit.manifolds.base import NonlinearErrors


def curve_of(errors: list[NonlinearErrors], kind: str, sizes: list[int]) -> ErrorCurve:
    """From the errors of a model of each size. `kind` is "reconstruction" or "prediction"."""
    table = np.column_stack([getattr(each, kind) for each in errors])
    by_name = {name: [each.fields[name] for each in errors] for name in errors[0].fields}
    fields = {name: curve_of(own, kind, sizes) for name, own in by_name.items()}
    return replace(ErrorCurve.of(table, sizes, errors[0].norms), fields=fields)
