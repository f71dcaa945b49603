"""Figures in one call, for a notebook or a script. Matplotlib loads when one of these is first used."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from romkit import ErrorCurve, Geometry, InputError, Sensors
from romkit.errors import require_kind
from romkit.inputs.arrays import Array, as_real

from .plots import Curve, CurvePlot, FieldPlot, Line, Plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STATES = 24  # more would make a figure too long to read
_MOST_NAMES = 40  # of sensors; more would cover each other


def plot_errors(errors: ErrorCurve | Mapping[str, ErrorCurve]) -> Figure:
    """Draw the worst and the average error against n, on a logarithmic axis.

    Parameters
    ----------
    errors : ErrorCurve, or a dict of them
        One curve, or several by the labels that they are to have.

    Returns
    -------
    Figure
        Matplotlib's. A notebook shows it, and its `savefig` writes it to a file.

    Raises
    ------
    InputError
        If there is no curve, or something else in the place of one.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.transport(50)
    >>> train = problem.snapshots(problem.parameters.sample(40))
    >>> figure = romkit.plot_errors({"POD": romkit.pod(train, 10).errors()})
    >>> [axes.get_title() for axes in figure.axes]
    ['worst case', 'average case']
    """
    curves = errors if isinstance(errors, Mapping) else {"error": errors}
    for curve in curves.values() or [None]:
        advice = "get one from basis.errors, or as the `error` of pbdw_errors or galerkin_errors"
        require_kind("What is plotted", curve, ErrorCurve, advice)
    panels = {
        f"{case} case": [
            Line(str(name), Curve.of(getattr(curve, case), curve.n), str(name))
            for name, curve in curves.items()
        ]
        for case in ("worst", "average")
    }
    is_relative = all(curve.scale == 1 for curve in curves.values())
    return _drawn(CurvePlot("", panels, "relative error" if is_relative else "error"))


def plot_fields(
    geometry: Geometry,
    states: ArrayLike | Mapping[str, ArrayLike],
    sensors: Sensors | None = None,
    *,
    section: Mapping[str, float] | None = None,
    shared_scale: bool = False,
) -> Figure:
    """Draw states over their domain, with a row of panels for each field.

    A vector field is drawn by its magnitude, and a solid by a section through it.

    Parameters
    ----------
    geometry : Geometry
        That of a problem, a set of snapshots, a basis or a model.
    states : array_like (N,) or (k, N), or a dict of states (N,)
        One state, a few, or a few by the titles of their panels.
    sensors : Sensors, optional
        Their positions are drawn as dots, on the field that each one reads.
    section : dict, optional
        Of a solid, the plane to draw, such as ``{"y": 0.01}``. By default it is the plane, across the
        shortest side, that cuts the most of the solid.
    shared_scale : bool
        Whether the panels of a field have the same colours for the same values.

    Returns
    -------
    Figure
        Matplotlib's. A notebook shows it, and its `savefig` writes it to a file.

    Raises
    ------
    InputError
        If there is no geometry, a state or the section does not fit it, or there are more than 24 states.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> figure = romkit.plot_fields(problem.geometry, {"u": problem.solve([1, 9, 9, 1])})
    >>> figure.savefig("u.png")
    """
    plot = _field_plot(geometry, states, sensors)
    return _drawn(replace(plot, section=_plane(section, geometry), shared_scale=shared_scale))


def plot_sensors(geometry: Geometry, sensors: Sensors, state: ArrayLike | None = None) -> Figure:
    """Draw the sensors' positions in their domain, with their names if there are at most 40.

    Parameters
    ----------
    geometry : Geometry
        That of the states which they read.
    sensors : Sensors
        They must have positions, as those of `Sensors.at` and `place_sensors` do.
    state : array_like (N,), optional
        A state to draw beneath them. By default that is what they sense: the sum of the absolute
        values of their functionals.

    Returns
    -------
    Figure
        Matplotlib's. A notebook shows it, and its `savefig` writes it to a file.

    Raises
    ------
    InputError
        If the sensors have no positions, or do not fit the geometry.

    Examples
    --------
    >>> import romkit
    >>> geometry = romkit.thermal_block(resolution=8, backend="skfem").geometry
    >>> figure = romkit.plot_sensors(geometry, romkit.Sensors.at(geometry, 9))
    >>> len(figure.axes[0].collections[0].get_offsets())
    9
    """
    require_kind("The sensors", sensors, Sensors, "make them with Sensors.at")
    if sensors.positions is None:
        raise InputError("These sensors are only a matrix, and have no positions to draw.")
    if state is None:
        state = np.abs(np.asarray(sensors.functionals)).sum(axis=0)
    names = sensors.names if len(sensors) <= _MOST_NAMES else ()
    return _drawn(replace(_field_plot(geometry, {"sensors": state}, sensors), point_names=names))


def _field_plot(
    geometry: Geometry, states: ArrayLike | Mapping[str, ArrayLike], sensors: Sensors | None
) -> FieldPlot:
    require_kind("The geometry", geometry, Geometry, "give that of a problem with coordinates")
    if not isinstance(states, Mapping):
        rows = as_real(states, "The states")
        states = {"state": rows} if rows.ndim < 2 else {f"state {k}": u for k, u in enumerate(rows)}
    if not 0 < len(states) <= _MOST_STATES:
        raise InputError(f"Give 1 to {_MOST_STATES} states to draw, not {len(states)}.")
    panels = {str(title): _state(each, geometry) for title, each in states.items()}
    if sensors is None:
        return FieldPlot("", geometry, panels)
    return FieldPlot("", geometry, panels, sensors.positions, point_fields=sensors.fields)


def _plane(section: Mapping[str, float] | None, geometry: Geometry) -> tuple[int, float] | None:
    if section is None:
        return None
    if geometry.mesh is None or geometry.mesh.dim < 3:
        raise InputError("Only a solid with a mesh has sections.")
    if not isinstance(section, Mapping) or list(section) not in (["x"], ["y"], ["z"]):
        raise InputError('Give the section as one coordinate and its level, as in {"y": 0.01}.')
    ((name, level),) = section.items()
    axis = "xyz".index(name)
    low, high = (corner[axis] for corner in geometry.bounds)
    if not low <= level <= high:
        raise InputError(
            f"The solid reaches from {name} = {low:g} to {high:g}, and not to {level:g}."
        )
    return axis, float(level)


def _state(given: ArrayLike, geometry: Geometry) -> Array:
    state = as_real(given, "A state")
    if state.shape != (geometry.unknowns,):
        raise InputError(
            f"A state to draw has the shape {state.shape}, but the geometry has {geometry.unknowns} "
            "unknowns. Of a trajectory, give single instants."
        )
    return state


def _drawn(plot: Plot) -> Figure:
    from .output.figures import figure_of

    return figure_of(plot)
