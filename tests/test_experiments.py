"""Each experiment's quick mode, and the docs against the committed results."""

import importlib
import json
import re

import pytest
from support import CLEAN, ROOT, run

from experiments import common, docs
from experiments.bench import METHODS
from experiments.common import measured, start
from pignn_lightning.model.shipped import SHIPPED


@pytest.fixture(autouse=True)
def _in_process(monkeypatch):
    """Spares the apps' start-up. A run with a config folder of its own is still a real command."""

    def call(line, log):
        app = line[2].removeprefix("pignn_lightning.")
        if app not in ("train", "evaluate") or line[3].startswith("--"):
            return measured(line, log)
        run(app, log.parent, *line[3:-1])
        return {"seconds": 1.0, "peak_gb": 1.0}

    monkeypatch.setattr(common, "measured", call)


def quick(name, folder):
    start(name, getattr(importlib.import_module(f"experiments.{name}"), name), ["--quick", "--output", str(folder)])
    return json.loads((folder / f"{name}.json").read_text())


def test_tables(tmp_path):
    found = quick("tables", tmp_path)
    assert found["table_2"]["hanoi"]["links"] == 68
    assert [(row["scenarios"], row["samples"]) for row in found["table_3"]] == [("paper", 16), ("wide", 16)]
    assert all(0 < row["mrae_percent"]["flows"]["mean"] < 1 for row in found["table_3"])
    assert found["untrained"][0]["flows"] < 1


def test_robustness(tmp_path):
    rows = quick("robustness", tmp_path)["rows"]
    (row,) = (row for row in rows if (row["noise"], row["sigma"], row["weights"]) == ("diameter", 0.1, "shipped"))
    assert row["flows"] < 0.1
    assert (tmp_path / "robustness.png").stat().st_size > 1000


def test_ablation(tmp_path):
    rows = quick("ablation", tmp_path)["rows"]
    assert [row["variant"] for row in rows] == ["untrained", "full model", "no message passing"]
    assert len({row["flows"]["10"][0] for row in rows}) == 3
    assert rows[0]["flows"]["20"] < rows[0]["flows"]["10"]


def test_paper_cpu(tmp_path):
    assert quick("paper_cpu", tmp_path)["runs"][0]["parameters"] == 2 * 2 * 32 + 5 * 4 * 32**2 + 4 * 32**2 + 32


def test_universal_leaves_the_shipped_weights_alone(tmp_path):
    before = SHIPPED.read_bytes()
    assert quick("universal", tmp_path)["bytes"] < 100_000
    assert SHIPPED.read_bytes() == before


def test_generalisation(tmp_path):
    found = quick("generalisation", tmp_path)
    assert [row["flows"] < 0.05 for row in found["networks"] + found["changes"]] == [True] * 4


def test_public_networks(tmp_path):
    hanoi, net1, broken = quick("public_networks", tmp_path)["rows"]
    assert max(hanoi["exact"], net1["default"]) < 1e-5 and "duplicate ID" in broken["refused"]
    assert net1["model"] < 1e-8 < net1["start"] and net1["through_time"]["levels"] < 0.01


def test_a_schedule_found_by_gradient_saves_in_epanet(tmp_path):
    found = quick("scheduling", tmp_path)
    before, after = found["before"], found["after"]
    assert after["cost"] < 0.95 * before["cost"]
    assert after["final_level"] >= before["final_level"] - 0.01 and after["lowest_pressure"] >= 70


def test_design(tmp_path):
    (row,) = quick("design", tmp_path)["rows"]
    assert row["confirmed"] and row["cost"] > 6.08e6


def test_baselines(tmp_path):
    (row,) = quick("baselines", tmp_path)["rows"]
    assert row["supervised"] and row["model"] == "gat" and row["parameters"] == 1856


def test_bench_runs_every_method_on_the_same_samples(tmp_path):
    found = quick("bench", tmp_path)
    assert {row["method"] for row in found["pipes"]} == {*METHODS, "exact_all_threads"}
    assert all(row["flow_mrae"] < 2 for row in found["pipes"])
    assert all(row["errors"]["matched"] <= row["errors"]["engine"] < 1e-4 for row in found["real"])
    assert all(row["level_difference"] < 0.01 for row in found["through_time"])
    assert all(row["difference"] < 0.005 for row in found["studies"])


@pytest.mark.parametrize("page", docs.pages(), ids=lambda page: page.name)
def test_the_docs_show_the_committed_results_and_their_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert text == docs.filled(page), "run `make docs`"
    assert [target for target in re.findall(r"\]\(([^)#:]+)[)#]", text) if not (page.parent / target).exists()] == []


def example(page, number=0):
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)[number]
    names = {}
    exec(code.replace("town.inp", CLEAN.as_posix()), names)
    return names


def test_the_python_examples_in_the_docs_run():
    names = example("python.md")
    assert names["state"].converged.all() and names["diameters"].grad[0] > 0
    assert "closure" in set(example("simulate.md")["run"].events.cause)
    assert example("own-model.md", -1)["samples"].demands.shape == (16, 31)
