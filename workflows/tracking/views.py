"""Which charts a reviewer meets first. MLflow's own are linear, and in alphabetical order.

A saved view is an experiment's tag that holds the state of the page of runs, as MLflow 3.18 writes
it. No API makes one, so a test opens ours in a browser. It charts the log10 of each curve, since
MLflow's logarithmic axis labels all that is below 1e-6 as 0. On that page a chart's title is its
metric's whole name, of which a narrow window shows twenty characters.
"""

import json
import time
from collections.abc import Mapping
from typing import Any

TAG_PREFIX = "mlflow.sharedViewState."
MODEL_TRAINING = "workflowType=machine_learning"  # without it, MLflow shows its pages for LLMs

KIND_TAG, ORDER_TAG = "ranking.by", "ranking.first"  # of a sweep: a key of RANKED; least or largest
RANKED = {"error": "Ranked error", "objective": "Ranked objective"}
"""The metric that orders the jobs of a sweep, for each kind of criterion."""

_SECTION = "Errors against n"  # a capital sorts before every other metric on a run's own page
_FIRST = {  # where * is the test set or, with none, the training set
    "pod/*/worst": "width decay",
    "pbdw/*/worst": "PBDW error",
    "greedy/*/worst": "greedy decay",
    "weak_greedy/*/worst": "weak greedy decay",
    "galerkin/*/worst": "Galerkin error",
    "regression/*/worst": "regression error",
}


def log10_of(title: str) -> str:
    """The name of a metric that the saved views chart."""
    return f"{title[0].upper()}{title[1:]} log10"


def first_metrics(role: str) -> dict[str, tuple[str, str]]:
    """For each curve that is shown first, its log10's names: on a run's own page, and in a view."""
    return {
        curve.replace("*", role): (f"{_SECTION}/{place} log10 {title}", log10_of(title))
        for place, (curve, title) in enumerate(_FIRST.items(), 1)
    }


def artifact_link(run: Any, file: str) -> str:
    """From one of MLflow's pages, on whichever host and port. `run` is MLflow's `RunInfo`."""
    return f"#/experiments/{run.experiment_id}/runs/{run.run_id}/artifacts/{file}?{MODEL_TRAINING}"


def query(key: str) -> str:
    """What follows the address of the page of runs, to open the view saved under this key."""
    return f"{MODEL_TRAINING}&compareRunsMode=CHART&viewStateShareKey={key}"


def saved_view(name: str, parent: str | None, tags: Mapping[str, str]) -> str:
    """Of a parent's children, ranked as its `tags` say, or else of the latest runs.

    MLflow hides a chart that has no data.
    """
    section = {"uuid": "errors", "name": "Worst errors", "display": True, "isReordered": True}
    section |= {"deleted": False, "isGenerated": False, "columns": 2, "cardHeight": 520}
    charts = [_curves(log10_of(title)) for title in _FIRST.values()]
    state = {
        "searchFilter": "",
        # In the order of their starts, MLflow folds children into their parent, and draws none.
        "orderByKey": "tags.`started`",
        "orderByAsc": False,
        "runsHiddenMode": "FIRST_10_RUNS",
        "compareRunCharts": charts,
        "compareRunSections": [section],
        "isAccordionReordered": True,  # so that MLflow's own sections go below
    }
    if parent:
        ranked = RANKED[tags.get(KIND_TAG, "error")]
        charts.insert(2, _chart("BAR", log10_of(ranked)))
        state |= {
            "searchFilter": f"tags.`mlflow.parentRunId` = '{parent}'",
            "orderByKey": f"metrics.`{ranked}`",
            "orderByAsc": tags.get(ORDER_TAG) != "largest",
            "runsHiddenMode": "SHOW_ALL",
            "chartsSearchFilter": "log10$",  # hides MLflow's own bars, where small errors read 0.00
        }
    now = int(1000 * time.time())
    return json.dumps({"name": name[:200], "createdAt": now, "state": json.dumps(state)})


def _chart(kind: str, metric: str) -> dict[str, object]:
    return {
        "uuid": metric,
        "type": kind,
        "metricSectionId": "errors",
        "metricKey": metric,
        "deleted": False,
        "isGenerated": False,
    }


def _curves(metric: str) -> dict[str, object]:
    return _chart("LINE", metric) | {
        "xAxisKey": "step",
        "useGlobalXaxisKey": False,
        "lineSmoothness": 0,  # where this is not given, MLflow smooths the curves
        "useGlobalLineSmoothing": False,
    }
