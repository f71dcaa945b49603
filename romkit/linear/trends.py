"""Which law an error curve follows, and the laws that the tutorial's theorems predict."""

import numpy as np
from numpy.typing import ArrayLike

from romkit.linear.decay import Decay

_CLEARLY_BETTER = 2  # the exponential has a third constant to fit with, so it must gain this factor
_LEAST_ALPHA = 0.3  # below it, exp(−c n^α) is only a power of n in disguise


def better_law(exponential: Decay, algebraic: Decay) -> Decay:
    """Of two fits to one curve, the one to report."""
    is_better = exponential.misfit < algebraic.misfit / _CLEARLY_BETTER
    return exponential if is_better and (exponential.alpha or 0.0) > _LEAST_ALPHA else algebraic


def transport_law(n: ArrayLike, errors: ArrayLike) -> Decay:
    """C / √n, the width of moving steps, with C fitted to these errors."""
    constant = float(np.median(np.asarray(errors) * np.sqrt(n)))
    return Decay(constant, 0.5, None, 0.0)
