"""Finding a sweep's best job: in its files, and on MLflow's pages."""

import csv
import json
import math
import re
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

import browser
from processes import ROMKIT, free_port, is_listening, until
from romkit.workflows.config.jobs import Job
from romkit.workflows.multirun.groups import Member
from romkit.workflows.multirun.ranking import add_ranking
from romkit.workflows.output.colours import colour
from romkit.workflows.plots import Curve
from romkit.workflows.result import Result

ON = "tracking.enabled=true"
SMALL = "problem.resolution=6", "train.size=30", "test.size=5"

# A cell that is too narrow for its text reads "cut off".
TABLE = """
const read = cell => cell.scrollWidth > cell.clientWidth ? "cut off" : cell.innerText.trim();
const titles = [...document.querySelectorAll("thead th")].map(read).filter(Boolean);
return [...document.querySelectorAll("tbody tr:not([aria-hidden])")].map(row =>
    Object.fromEntries(titles.map((title, place) => [title, read(row.cells[place])])))
"""
SORT = """
[...document.querySelectorAll("thead th")].find(th => th.innerText.trim() == arguments[0]).click()
"""
LINK = "return [...document.links].find(link => link.innerText.includes(arguments[0]))?.href"
BARS = """
const plot = [...document.querySelectorAll(".js-plotly-plot")].find(p => p.data?.[0]?.type == "bar");
return plot && [...plot.querySelectorAll(".bartext")].map((label, place) => ({
    top: label.getBoundingClientRect().top,
    label: label.textContent,
    job: plot.data[0].names[place],
    colour: plot.data[0].marker.color[place],
})).sort((one, other) => one.top - other.top)
"""
TITLES = """
const titles = document.querySelectorAll("[data-testid=experiment-view-compare-runs-card] h4");
return [...titles].map(title => title.textContent)
"""


def table(file):
    with open(file, newline="") as lines:
        return list(csv.DictReader(lines))


def records(folder):
    """Those of a sweep's jobs that have one, by the numbers of their folders."""
    files = Path(folder).glob("*/results.json")
    return {int(file.parent.name): json.loads(file.read_text()) for file in files}


def test_a_reviewer_finds_the_best_job_in_the_table_the_charts_and_its_models_page(
    command, database, servers, tmp_path
):
    if not browser.is_possible():
        pytest.skip(browser.NEEDS)
    port, error = free_port(), "galerkin/test/worst"
    sizes, resolutions = (6, 22, 2, 10), (6, 5, 8)  # the blocks do not fit 5 cells: those jobs fail
    varied = "basis.size=6,22,2,10", "problem.resolution=6,5,8"
    assert command.status("-m", "task=reduce", *SMALL[1:], *varied, ON, f"port={port}") == 2
    servers(ROMKIT, "task=dashboard", f"port={port}")
    page_link, charts_link = (
        re.findall(rf"{title} +(http\S+)", command.printed)[-1]
        for title in ("its page", "its jobs' charts")
    )
    jobs = records(command.output)
    errors = {number: job["curves"][error]["value"][-1] for number, job in jobs.items()}
    order = sorted(errors, key=errors.get)
    assert len(order) == 8
    assert errors[order[0]] < 1e-10 < 1e-3 < errors[order[-1]]
    assert order != sorted(errors, key=lambda number: str(errors[number]))
    until(lambda: is_listening(port), 300)

    with browser.chromium(tmp_path / "profile") as page:
        wait_for = partial(browser.wait_for, page)

        def numbers(rows):
            return [int(row["job"]) for row in rows]

        def text_with(words):
            return wait_for("return document.body.innerText", that=lambda text: words in text)

        page.get(page_link.replace("?", "/artifacts/sweep.json?"))
        assert "View as table" not in text_with(error)

        page.get(page_link)
        page.get(wait_for(LINK, "from the best to the worst"))
        rows = wait_for(TABLE, that=lambda rows: len(rows) == 8 and error in rows[0])
        assert numbers(rows) == order
        for row, number in zip(rows, order, strict=True):
            settings = int(row["basis.size"]), int(row["problem.resolution"])
            assert settings == (sizes[number // 3], resolutions[number % 3])
            assert float(row[error]) == pytest.approx(errors[number], rel=1e-3, abs=0)
        for title, expected in [("job", sorted(order)), (error, order), (error, order[::-1])]:
            before = rows
            page.execute_script(SORT, title)
            rows = wait_for(TABLE, that=before.__ne__)
            assert numbers(rows) == expected

        page.get(charts_link)
        titles = wait_for(TITLES, that=lambda titles: len(titles) >= 2)
        assert len({title.split()[0] for title in titles}) == len(titles)
        bars = wait_for(BARS, that=lambda bars: len(bars) == 8)
        assert [bar["job"] for bar in bars] == [jobs[number]["name"] for number in order]
        assert [float(bar["label"]) for bar in bars] == pytest.approx(
            [math.log10(errors[number]) for number in order], abs=0.006
        )
        assert len({bar["colour"] for bar in bars}) == 8

        best = f"source_run_id = '{jobs[order[0]]['run_id']}'"
        (model,) = command.mlflow().search_logged_models(["1"], best)
        page.get(re.sub(r"runs/\w+", f"models/{model.model_id}", page_link))
        text = text_with(f"model/{error}")
        assert "theta1 from 1 to 10" in text
        assert f"{errors[order[0]]:.2e} at worst" in text
        shown = re.search(rf"model/{error}\s[\s\S]*?\s(\d(\.\d{{1,3}})?e-\d+)\s", text)[1]
        assert float(shown) == pytest.approx(errors[order[0]], rel=1e-3, abs=0)


def test_a_job_has_one_number_and_programs_read_the_whole_table(command, database):
    varied = "problem.resolution=5,4,6", "hydra.sweep.subdir=at${problem.resolution}"
    assert command.status("-m", "task=widths", *SMALL[1:], "basis.size=3", *varied) == 2
    folder, printed = command.output, command.printed
    assert command.status("task=log", f"input={folder}") == 0
    sweep, client = json.loads((folder / "results.json").read_text()), command.mlflow()
    loaded = client.load_table("1", "sweep.json", [sweep["run_id"]])
    assert list(loaded["problem.resolution"]) == [5, 4, 6]
    saved = Path(client.download_artifacts(sweep["run_id"], "sweep.json", str(command.folder)))
    exact = json.loads(saved.read_text())
    for number, resolution in [(1, 4), (2, 6)]:
        job = json.loads((folder / f"at{resolution}/results.json").read_text())
        row = dict(zip(exact["columns"], exact["data"][number], strict=True))
        assert row["job"] == number
        assert row["pod/test/worst"] == job["curves"]["pod/test/worst"]["value"][-1]
        assert f"Job {number} (0 to 2): {job['name']}" in printed
        assert sweep["summary"][job["name"]].endswith(f"(job {number})")
        tags = client.get_run(job["run_id"]).data.tags
        assert (tags["job"], tags["mlflow.runColor"]) == (str(number), colour(number))


@pytest.mark.parametrize(
    ("objective", "direction", "sign"),
    [
        ("pbdw/chosen/average", None, 1),
        ("pbdw/beta", None, -1),
        ("pbdw/chosen/worst", "maximize", -1),
    ],
)
def test_an_objective_ranks_the_jobs_in_its_direction(
    command, database, objective, direction, sign
):
    varied = ["sensors.width=0.1,0.3,0.05"]
    if direction:
        options = f"direction={direction}", "n_trials=3", "sampler.seed=0"
        varied = ["sensors.width=interval(0.05,0.3)", "hydra/sweeper=optuna"]
        varied += [f"hydra.sweeper.{each}" for each in options]
    study = *SMALL, "basis.size=3", "sensors.count=9", f"objective={objective}"
    sweep = command("-m", *study, *varied, *[ON] * bool(direction))
    jobs = records(command.output)
    values = {
        number: Result.of_record(job).last_values()[objective] for number, job in jobs.items()
    }
    order = sorted(values, key=lambda number: sign * values[number])
    assert [int(row["job"]) for row in table(command.output / "ranking.csv")] == order
    if direction:
        client = command.mlflow()
        view = client.get_experiment("1").tags[f"mlflow.sharedViewState.{sweep['run_id']}"]
        state = json.loads(json.loads(view)["state"])
        sorting = f"{state['orderByKey']} {'ASC' if state['orderByAsc'] else 'DESC'}"
        runs = client.search_runs(["1"], state["searchFilter"], order_by=[sorting])
        assert [int(run.data.tags["job"]) for run in runs] == order


def test_jobs_are_ranked_by_what_each_built_and_never_by_a_missing_number():
    def member(number, name, value):
        curves = {"pod/test/worst": Curve.of([1e-9 * number]), name: Curve.of([9.0, value])}
        result = Result(curves=curves)
        return Member(
            Job(None, varied=(f"a.b={number}",), number=number), result, result.headline()
        )

    built = [
        ("galerkin/test/worst", math.nan),
        ("galerkin/test/worst", 1e-3),
        ("regression/test/worst", 9e-13),
        ("galerkin/test/worst", 1e-3),
        ("galerkin/test/worst", 0.0),
        ("placement/beta", 1e-20),
    ]
    result = Result()
    add_ranking(result, [member(number, *each) for number, each in enumerate(built)], None)
    ranking = result.tables["ranking"]
    assert (ranking["job"], ranking["rank"]) == ([4, 2, 1, 3], [1, 2, 3, 3])
    assert ranking["ranked by"][1] == "regression/test/worst"
    assert result.summary["ranking"].endswith("not ranked: 0, 5")


def test_each_model_of_a_run_has_its_own_errors_and_users_text_stays_text(command, database):
    rates = np.linspace(1, 2, 20)
    np.save("u.npy", np.exp(-rates[:, None] * np.linspace(0, 1, 9)))
    Path("rates.csv").write_text("\n".join(["*k*", *map(str, rates)]))
    data = "problem=data", "problem.snapshots=u.npy", "problem.parameters=rates.csv", "test.size=0"
    methods = "nonlinear.methods=[quadratic,piecewise]", "nonlinear.sizes=[1,2]"
    record = command("task=nonlinear", *data, *methods, ON)
    models = command.mlflow().search_logged_models(["1"])
    assert {model.name for model in models} == {"quadratic", "piecewise"}
    for model in models:
        metrics = {each.key.removeprefix("model/"): each.value for each in model.metrics}
        assert f"{model.name}/predict/worst" in metrics
        for name, value in metrics.items():
            assert name.startswith(model.name)
            assert value == pytest.approx(record["curves"][name]["value"][-1], rel=1e-3, abs=0)
        assert "&#42;k&#42; from 1 to 2" in model.tags["mlflow.note.content"]


def test_a_poor_model_says_so_in_its_sweep_and_first_on_its_page(command, database):
    # Its projection on the one mode, near (1, 1), is nearly 0.
    np.save("A.npy", np.diag([1.0, -1.0]))
    np.save("B.npy", np.diag([1e-3, 0]))
    np.save("f.npy", [1.0, -1.0])
    problem = (
        "problem=matrices",
        "problem.parameters={a: [1, 2]}",
        "problem.operator=[{file: A.npy}, {file: B.npy, coefficient: a}]",
        "problem.load=[{file: f.npy}]",
    )
    sweep = command("-m", "task=reduce", *problem, *SMALL[1:], "basis.size=1,2", ON)
    assert ["WARNING" in sweep["summary"][f"basis.size={n}"] for n in (1, 2)] == [True, False]
    for model in (models := command.mlflow().search_logged_models(["1"])):
        is_poor = model.tags["run"] == "basis.size=1"
        saved = Path(model.artifact_location.removeprefix("file://"), "MLmodel").read_text()
        assert model.tags["mlflow.note.content"].startswith("- **WARNING**") == is_poor
        assert ("warning" in model.tags) == ("warning:" in saved) == is_poor
    assert len(models) == 2


def test_many_jobs_keep_colours_of_their_own():
    assert len({colour(number) for number in range(256)}) == 256
    channels = [list(bytes.fromhex(colour(number)[1:])) for number in range(20)]
    assert min(math.dist(*pair) for pair in combinations(channels, 2)) > 40
