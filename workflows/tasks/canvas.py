"""What states are drawn on: their own geometry or, if they are too long to hold, some of its nodes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.slices.sliced import Rows, Sliced, stacked
from romkit.space.thinning import MOST_NODES, thinned

from ..plots import FieldPlot
from ..session import Session

_HELD_WHOLE = 2**24  # the values of all the panels


def picture(
    session: Session, name: str, caption: str, panels: Mapping[str, Rows], **options: Any
) -> None:
    """Add a figure of these states. The options are those of a `FieldPlot`."""
    if not session.config.export.figures:
        return
    states = list(panels.values())
    geometry: Geometry | None
    if sum(each.size for each in states) > _HELD_WHOLE and isinstance(states[0], Sliced):
        geometry, values = thinned(stacked(states), session.sets.product, session.sets.geometry)
        caption += f" Up to {MOST_NODES:,} nodes of each field are drawn, chosen at random."
    else:
        geometry, values = session.sets.canvas, np.asarray(stacked(states))
    drawn = dict(zip(panels, values, strict=True))
    session.result.figures[name] = FieldPlot(caption, geometry, drawn, **options)
