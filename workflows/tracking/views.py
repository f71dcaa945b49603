"""Which charts a reviewer meets first. MLflow's own are linear, and in alphabetical order.

A saved view is an experiment's tag that holds the state of the page of runs, as MLflow 3.18 writes
it. No API makes one, so a test opens ours in a browser. It charts the log10 of each curve, since
MLflow's logarithmic axis labels all that is below 1e-6 as 0.
"""

import json
import time

TAG_PREFIX = "mlflow.sharedViewState."
MODEL_TRAINING = "workflowType=machine_learning"  # without it, MLflow shows its pages for LLMs

_SECTION = "Errors against n"  # a capital sorts before every other metric on a run's own page
_FIRST = {  # where * is the test set or, with none, the training set
    "pod/*/worst": "1 log10 width decay",
    "pbdw/*/worst": "2 log10 PBDW error",
    "greedy/*/worst": "3 log10 greedy decay",
    "weak_greedy/*/worst": "4 log10 weak greedy decay",
    "galerkin/*/worst": "5 log10 Galerkin error",
    "regression/*/worst": "6 log10 regression error",
}


def first_metrics(role: str) -> dict[str, str]:
    """For each curve that is shown first, the metric that holds its log10."""
    return {curve.replace("*", role): f"{_SECTION}/{name}" for curve, name in _FIRST.items()}


def query(key: str) -> str:
    """What follows the address of the page of runs, to open the view saved under this key."""
    return f"{MODEL_TRAINING}&compareRunsMode=CHART&viewStateShareKey={key}"


def saved_view(name: str, parent: str | None) -> str:
    """Of a parent's children, or else of the latest runs. MLflow hides a chart that has no data."""
    section = {"uuid": "errors", "name": _SECTION, "display": True, "isReordered": True}
    section |= {"deleted": False, "isGenerated": False, "columns": 2, "cardHeight": 520}
    state = {
        "searchFilter": f"tags.`mlflow.parentRunId` = '{parent}'" if parent else "",
        # In the order of their starts, MLflow folds children into their parent, and draws none.
        "orderByKey": "tags.`mlflow.runName`" if parent else "tags.`started`",
        "orderByAsc": bool(parent),
        "compareRunCharts": list(map(_chart, _FIRST.values())),
        "compareRunSections": [section],
        "isAccordionReordered": True,  # so that MLflow's own sections go below
        "runsHiddenMode": "SHOW_ALL" if parent else "FIRST_10_RUNS",
    }
    now = int(1000 * time.time())
    return json.dumps({"name": name[:200], "createdAt": now, "state": json.dumps(state)})


def _chart(name: str) -> dict[str, object]:
    return {
        "uuid": name,
        "type": "LINE",
        "metricSectionId": "errors",
        "displayName": name,
        "metricKey": f"{_SECTION}/{name}",
        "xAxisKey": "step",
        "useGlobalXaxisKey": False,
        "lineSmoothness": 0,  # where this is not given, MLflow smooths the curves
        "useGlobalLineSmoothing": False,
        "deleted": False,
        "isGenerated": False,
    }
