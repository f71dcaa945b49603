"""A colour of its own for each of any number of curves."""

from functools import cache
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from romkit.inputs.arrays import Array

from ..plots import COLOURS

_LEVELS = range(0, 256, 17)  # of red, green and blue
_LIGHTNESS = 30, 75  # L*: a darker colour passes for black, and a lighter one fades into the page
_MOST_CHROMA = 80  # beyond it, colours that are far apart in CIELAB look alike
_MOST = 256  # colours, after which they repeat
_XYZ_OF_RGB = np.array([[0.412, 0.358, 0.180], [0.213, 0.715, 0.072], [0.019, 0.119, 0.950]])


def colour(index: int) -> str:
    """As #RRGGBB: the figures' usual ones, and then each as far as it can be from all before it."""
    return COLOURS[index] if index < len(COLOURS) else _palette()[index % _MOST]


@cache
def _palette() -> list[str]:
    candidates = np.array(list(product(_LEVELS, repeat=3)))
    lightness, a, b = _cielab(candidates).T
    is_legible = (_LIGHTNESS[0] < lightness) & (lightness < _LIGHTNESS[1])
    candidates = candidates[is_legible & (np.hypot(a, b) < _MOST_CHROMA)]
    places = _cielab(candidates)
    palette, distances = list(COLOURS), np.full(len(candidates), np.inf)
    for index in range(_MOST):
        if index == len(palette):
            palette.append("#{:02X}{:02X}{:02X}".format(*candidates[distances.argmax()]))
        taken = _cielab(list(bytes.fromhex(palette[index][1:])))
        distances = np.minimum(distances, np.linalg.norm(places - taken, axis=1))
    return palette


def _cielab(rgb: ArrayLike) -> Array:
    """Nearly L*, a* and b*, in which distances are roughly those that the eye sees."""
    linear = (np.asarray(rgb) / 255) ** 2.2
    x, y, z = np.cbrt(linear @ _XYZ_OF_RGB.T / _XYZ_OF_RGB.sum(axis=1)).T
    return np.stack([np.maximum(116 * y - 16, 0), 500 * (x - y), 200 * (y - z)], axis=-1)
