"""What the tasks say and draw of relative errors, and of those of each field."""

from romkit.linear.curves import ErrorCurve

from ..console import log
from ..plots import Curve, CurvePlot, Line
from ..session import Session

_HIDDEN = 30  # a field whose relative error is so many times the whole state's is hidden in it


def relative(errors: ErrorCurve, row: int = -1) -> str:
    """For the end of a line of the summary: the average error as a share."""
    return f" ({errors.relative.average[row]:.1e} relative)" if errors.scale else ""


def report(session: Session, name: str, title: str, errors: ErrorCurve, row: int = -1) -> None:
    """Where there are several fields: a line of the summary for each, and a figure of them all."""
    for field, own in errors.fields.items():
        session.result.summary[f"{title}, {field}"] = (
            f"error {own.worst[row]:.2e} at worst, {own.average[row]:.2e} on average"
            + relative(own, row)
        )
    shares = {field: own.relative for field, own in errors.fields.items() if own.scale}
    if not shares:
        return
    panels = {
        f"{title.partition(',')[0]}, {case} case": [
            Line(field, Curve.of(getattr(own, case), own.n), field) for field, own in shares.items()
        ]
        for case in ("worst", "average")
    }
    caption = "The error of each field, over the root mean square of that field's norm"
    caption += " about the mean." if session.config.basis.centre and name != "galerkin" else "."
    session.result.figures[f"{name}_by_field"] = CurvePlot(caption, panels, "relative error")


def note_hidden(session: Session, errors: ErrorCurve) -> None:
    """Say so if a field with no weight counts for so little that the basis neglects it."""
    is_solver = session.config.problem.name == "python" and session.bases.equation is None
    if not is_solver or any(field.weight != 1 for field in session.sets.product.fields):
        return
    whole = errors.relative.average[-1]
    for field, own in errors.fields.items():
        if own.scale and (share := own.relative.average[-1]) > max(_HIDDEN * whole, 1e-10):
            log.warning(
                f"The field {field} is small beside the others, and its relative error is {share:.1e} "
                f"where the whole state's is {whole:.1e}. Set problem.weights=balanced."
            )
