import csv
from html.parser import HTMLParser
from pathlib import Path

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
