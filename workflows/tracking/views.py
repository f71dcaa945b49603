"""Which charts a reviewer meets first. MLflow's own are linear, and in alphabetical order.

A saved view is an experiment's tag that holds the state of the page of runs, as MLflow 3.18 writes
it. No API makes one, so a test opens ours in a browser.
"""

import json
import time
from collections.abc import Iterable

TAG_PREFIX = "mlflow.sharedViewState."
MODEL_TRAINING = "workflowType=machine_learning"  # without it, MLflow shows its pages for LLMs

_CHARTS = {  # by metric, where * is the test set or, with none, the training set
    "pod/*/worst": "Width decay: POD's worst error against n",
    "pbdw/*/worst": "PBDW's worst error against n",
    "greedy/*/worst": "Width decay: the greedy's worst error against n",
    "weak_greedy/*/worst": "Width decay: the weak greedy's worst error against n",
    "galerkin/*/worst": "The Galerkin model's worst error against n",
    "regression/*/worst": "The regression's worst error against n",
    "pbdw/beta": "PBDW's stability factor β against n",
    "placement/beta": "β against the number of sensors",
}
_SECTION = "Errors against n"


def first_metrics(role: str) -> dict[str, str]:
    """A second name for the log10 of two curves, which sorts before all others on a run's page."""
    return {
        f"pod/{role}/worst": f"{_SECTION}/1 width decay log10",
        f"pbdw/{role}/worst": f"{_SECTION}/2 PBDW error log10",
    }


def query(key: str) -> str:
    """What follows the address of the page of runs, to open the view saved under this key."""
    return f"{MODEL_TRAINING}&compareRunsMode=CHART&viewStateShareKey={key}"


def saved_view(name: str, curves: Iterable[str], parent: str | None) -> str:
    """Logarithmic charts: of a parent's children, which have these curves, or else of all runs."""
    known = set(curves)
    charts = []
    for pattern, title in _CHARTS.items():
        test, train = (pattern.replace("*", role) for role in ("test", "train"))
        if parent is None or test in known:
            charts.append(_chart(test, title))
        elif train in known:
            charts.append(_chart(train, f"{title}, on the training set"))
    section = {"uuid": "errors", "name": _SECTION, "display": True, "isReordered": True}
    state = {
        "searchFilter": f"tags.`mlflow.parentRunId` = '{parent}'" if parent else "",
        "compareRunCharts": charts,
        "compareRunSections": [section | {"deleted": False, "isGenerated": False, "columns": 2}],
        "isAccordionReordered": True,  # so that MLflow adds its own sections below, not among
        "runsExpanded": {parent: True} if parent else {},
        "runsHiddenMode": "SHOW_ALL" if parent else "FIRST_10_RUNS",
    }
    now = int(1000 * time.time())
    return json.dumps({"name": name[:200], "createdAt": now, "state": json.dumps(state)})


def _chart(metric: str, title: str) -> dict[str, object]:
    return {
        "uuid": metric,
        "type": "LINE",
        "metricSectionId": "errors",
        "displayName": title,
        "metricKey": metric,
        "selectedMetricKeys": [metric],
        "scaleType": "log",
        "xAxisKey": "step",
        "xAxisScaleType": "linear",
        "useGlobalXaxisKey": False,
        "lineSmoothness": 0,
        "useGlobalLineSmoothing": False,
        "deleted": False,
        "isGenerated": False,
    }
