import csv
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np

NAMES = ["<b>x</b>", "=1+1", r"$\frac$"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_names_stay_text(command, database):
    np.save("a.npy", np.eye(4))
    for name in ("f", "x"):
        np.save(f"{name}.npy", np.arange(1.0, 5))
    Path("conf/problem").mkdir(parents=True)
    Path("conf/problem/odd.yaml").write_text(
        "defaults: [matrices]\nparameters: {k: [1, 2], '<b>x</b>': [0, 1], '=1+1': "
        "[0, 1], '$\\frac$': [0, 1]}\n"
        "operator: [{file: a.npy, coefficient: k}]\nload: [{file: f.npy}]\ncoordinates: x.npy\n"
    )
    problem = "--config-dir=conf", "problem=odd", "train.size=5", "test.size=0"
    record = command(*problem, "task=snapshots", "export.figures=true", "tracking.enabled=true")
    page = Page(command.output / "report.html")
    assert page.sources
    assert all(source.startswith("data:image/png;base64,") for source in page.sources)
    assert f"romkit --config {command.output}/config.yaml" in page.text
    params = command.mlflow().get_run(record["run_id"]).data.params
    assert all(name in params["problem.parameters"] for name in NAMES[:2])

    np.save("in.npy", np.ones((1, 4)))
    command("task=predict", f"model={command(*problem, 'task=reduce')['model']}", "input=in.npy")
    page = Page(command.output / "report.html")
    assert "b" not in page.tags
    assert all(name in page.text for name in NAMES)
    with (command.output / "table.csv").open() as file:
        assert next(csv.reader(file))[1:3] == ["<b>x</b>", "'=1+1"]


def test_sensors_names_stay_text(command, database):
    with Path("where.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["name", "x"], *zip(NAMES, [0.2, 0.5, 0.8], strict=True)])
    small = "problem=transport", "problem.resolution=40", "train.size=20", "sensors=point"
    command("task=sensors", *small, "sensors.count=4", "placement.fixed=where.csv")
    assert all(name in Page(command.output / "report.html").text for name in NAMES)
    assert "\n'=1+1," in (command.output / "sensors.csv").read_text()

    model = command("task=pbdw", *small, "sensors.file=where.csv")["model"]
    Path("r.csv").write_text(f"{','.join(NAMES)}\n1,,0\n,1,0\n")
    record = command("task=estimate", f"model={model}", "input=r.csv", "tracking.enabled=true")
    with (command.output / "table.csv").open() as file:
        assert [row["sensors_down"] for row in csv.DictReader(file)] == ["'=1+1", "<b>x</b>"]
    page = Page(Path(command.mlflow().download_artifacts(record["run_id"], "report.html", ".")))
    assert "b" not in page.tags
    assert "sensors down (<b>x</b>, =1+1)" in page.text


def test_a_figure_draws_names_as_they_are(tmp_path):
    from romkit.workflows.output.figures import draw
    from romkit.workflows.plots import Curve, CurvePlot, Line

    lines = [Line(name, Curve.of([2, 1]), name) for name in [*NAMES, "_first"]]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        draw(CurvePlot("", {"jobs": lines}), tmp_path / "figure.svg")
    page = Page(tmp_path / "figure.svg")
    assert all(line.label in page.text for line in lines)
