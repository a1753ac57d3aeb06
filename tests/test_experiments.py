"""Each experiment's quick mode, and the docs against the committed results."""

import importlib
import json
import re

import pytest
from helpers.interpreter import python
from helpers.quick import undrawn
from helpers.support import CLEAN, ROOT, run

from experiments import common, docs
from experiments.benchmark.matching import ACCURACIES, ITERATIONS
from experiments.common import measured, start
from pignn_lightning.model.shipped import ROUTED, SHIPPED


@pytest.fixture(autouse=True)
def _in_process(monkeypatch):
    """Spares the apps' start-up. A run with a config folder of its own is still a real command."""

    def call(line, log):
        app = line[2].removeprefix("pignn_lightning.")
        if app not in ("train", "evaluate"):
            return measured(line, log)
        if line[3].startswith("--"):
            done = python(*line[1:], cwd=ROOT, drawn=False)
            assert done.returncode == 0, done.stderr
        else:
            run(app, log.parent, *line[3:-1])
        return {"seconds": 1.0, "cpu_seconds": 1.0, "peak_gb": 1.0}

    monkeypatch.setattr(common, "measured", call)


def quick(name, folder):
    start(name, getattr(importlib.import_module(f"experiments.{name}"), name), ["--quick", "--output", str(folder)])
    return json.loads((folder / f"{name}.json").read_text())


def test_tables(tmp_path):
    found = quick("tables", tmp_path)
    assert found["table_2"]["hanoi"]["links"] == 68
    assert [(row["scenarios"], row["samples"]) for row in found["table_3"]] == [("paper", 16), ("wide", 16)]
    assert all(0 < row["mrae_percent"]["flows"]["mean"] < 1 for row in found["table_3"])
    assert all(row["mrae_percent"]["demands_f2"]["mean"] != row["untrained"]["demands_f2"] for row in found["table_3"])
    assert found["table_3"][0]["untrained"]["flows"] < 1


def test_robustness(tmp_path):
    rows = quick("robustness", tmp_path)["rows"]
    _, shipped = (row for row in rows if (row["noise"], row["sigma"]) == ("diameter", 0.1))
    assert shipped["trained"] < min(0.1, shipped["untrained"] / 2)
    assert (tmp_path / "robustness.png").stat().st_size > 1000


def test_ablation(tmp_path):
    rows = quick("ablation", tmp_path)["rows"]
    assert [row["variant"] for row in rows] == ["untrained", "conjugate gradients", "full model", "no message passing"]
    assert len({row["flows"]["10"][0] for row in rows}) == 4
    assert rows[0]["flows"]["20"] < rows[0]["flows"]["10"]


def test_many_networks(tmp_path):
    with undrawn():
        rows = quick("many_networks", tmp_path)["rows"]
    assert [(row["network"], row["unseen"]) for row in rows] == [("hanoi", False), ("Net2", False), ("Net1", True)]
    assert all(row["trained"] != row["untrained"] != row["conjugate"] for row in rows)


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")
def test_paper_cost(tmp_path):
    found = quick("paper_cost", tmp_path)
    assert found["epochs"] == 3000 and list(found["epoch_seconds"]) == ["hanoi"]


def test_paper_cpu(tmp_path):
    assert quick("paper_cpu", tmp_path)["runs"][0]["parameters"] == 2 * 2 * 32 + 5 * 4 * 32**2 + 4 * 32**2 + 32


def test_universal_leaves_the_shipped_weights_alone(tmp_path):
    before = SHIPPED.read_bytes()
    assert quick("universal", tmp_path)["bytes"] < 100_000
    assert SHIPPED.read_bytes() == before


def test_routed_leaves_its_shipped_weights_alone_and_times_at_the_papers_error(tmp_path):
    before = ROUTED.read_bytes()
    with undrawn():
        found = quick("routed", tmp_path)
    (hanoi,) = found["unseen"]
    assert hanoi["shipped"]["10"]["flows_solve"] < hanoi["shipped"]["10"]["flows"] < 1e-6
    assert all(method["flows"] <= 0.295 for row in found["speed"] for method in row["paper"].values())
    assert ROUTED.read_bytes() == before


def test_generalisation(tmp_path):
    found = quick("generalisation", tmp_path)
    assert [row["shipped"]["20"]["flows"] < 0.05 for row in found["networks"] + found["changes"]] == [True] * 4
    assert 2 * found["networks"][0]["shipped"]["4"]["flows"] < found["networks"][0]["untrained"]["4"]["flows"]


def test_public_networks(tmp_path):
    hanoi, net1, broken = quick("public_networks", tmp_path)["rows"]
    assert max(hanoi["exact"], net1["default"]) < 1e-5 and "duplicate ID" in broken["refused"]
    assert net1["shipped"]["20"] < 1e-8 < net1["shipped"]["0"] and net1["through_time"]["levels"] < 0.01


def test_a_schedule_found_by_gradient_saves_in_epanet(tmp_path):
    found = quick("scheduling", tmp_path)
    before = found["before"]
    after = found["after"]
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
    (hanoi,) = found["pipes"]
    (net3,) = found["real"]
    assert hanoi["paper"].keys() == {"engine", "exact", "exact_single", "model", "model_single", "untrained"}
    assert all(row["flows"] <= 0.295 and row["heads"] <= 0.003 for row in hanoi["paper"].values())
    assert all(row["total"] <= 1e-5 for each in (hanoi, net3) for row in each["converged"].values())
    for method, settings in (("engine", ACCURACIES), ("model", ITERATIONS)):  # no cheaper setting is as accurate
        cheaper = hanoi["curves"][method][: settings.index(hanoi["paper"][method]["setting"])]
        assert all(flows > hanoi["paper"][method]["flows"] for _, flows in cheaper)
    assert all(row["errors"]["ours"] < 1e-8 for row in found["every_network"] + found["single_calls"])
    assert found["gradient_costs"][0]["difference_error"] < 1e-4
    assert found["gradients_through_time"][0]["finite_difference_error"] < 1e-2
    assert all(row["level_difference"] < 0.01 for row in found["through_time"])
    assert all(row["difference"] < 0.005 for row in found["studies"])


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", docs.pages(), ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_docs_show_the_committed_results_and_their_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert text == docs.filled(page), "run `make docs`"
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


def test_the_index_lists_every_page():
    index = ROOT / "docs/README.md"
    listed = {index.parent / path for path in re.findall(r"\]\(([^)#]+)", index.read_text(encoding="utf-8"))}
    assert set(docs.pages()) - listed == {ROOT / "README.md", index}


def example(page, number=0):
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)[number]
    names = {}
    exec(code.replace("town.inp", CLEAN.as_posix()), names)
    return names


def test_the_python_examples_in_the_docs_run():
    names = example("engineering/python.md")
    assert names["state"].converged.all() and names["diameters"].grad[0] > 0
    assert "closure" in set(example("engineering/simulate.md")["run"].events.cause)
    assert example("research/own-model.md", -1)["samples"].demands.shape == (16, 31)
