"""`benchmark=forward`, cut down to small networks, and the controls in a run's results."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import support
from helpers.support import TINY, metrics_in, run, table

from experiments import forward
from pignn_lightning import InputError, gather
from pignn_lightning.evaluation.benchmark import suite
from pignn_lightning.evaluation.benchmark.comparison import BenchmarkComparison
from pignn_lightning.evaluation.benchmark.provenance import training_networks
from pignn_lightning.evaluation.benchmark.scoring import CaseScore, Result, run_suite
from pignn_lightning.evaluation.benchmark.suite import FORWARD, draw_samples, read_network, trials
from pignn_lightning.evaluation.controls import controls_for
from pignn_lightning.evaluation.verdict import verdict
from pignn_lightning.hydra_app import run_task
from pignn_lightning.network.checks import cut_off
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.reports.training.benchmark import write_results
from pignn_lightning.research import UpdateRule

SMALL = replace(
    FORWARD, scored=("Jilin", "Hanoi"), beyond_pipes=("Net1",), shifts=FORWARD.shifts[2:], iterations=(2, 5), samples=4
)
FEW = "data.scenarios=2", "data.samples=4"


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setitem(suite.SUITES, "forward", SMALL)


class NoFlow(UpdateRule):
    def iterate(self, samples):
        while True:
            yield samples.no_flows

    def check(self, network):
        super().check(network)
        if network.junction_count > 30:
            raise InputError("It is <too> large.")


def test_the_samples_are_those_of_this_version():
    """If this fails, scores have changed their meaning: raise the suite's version, and run `make forward`."""
    total = 0.0
    for name in ("Jilin", "Net3"):
        network = read_network(name)
        for shift in FORWARD.shifts:
            for _, values in draw_samples(name, network, shift, FORWARD).items():
                total += float((values.numpy() * np.cos(np.arange(values.shape[1]))).sum())
    assert (FORWARD.version, total) == (1, pytest.approx(113449.6509565, rel=1e-9))


def test_each_shift_is_what_it_says():
    network = read_network("Balerma")
    paper, demands, diameters, closure = (draw_samples("Balerma", network, shift, FORWARD) for shift in FORWARD.shifts)
    served = network.demands > 0
    spreads = (demands.demands.numpy()[:, served] / network.demands[served]).std(axis=1)
    assert spreads[0] < 0.05 and spreads[-8:].mean() == pytest.approx(0.95, abs=0.15)
    assert (paper.diameters.numpy() / network.diameters).std() == pytest.approx(1 / 30, rel=0.03)
    assert (diameters.diameters.numpy() / network.diameters).std() == pytest.approx(0.1, rel=0.03)
    for statuses in closure.statuses.numpy():
        assert (statuses == CLOSED).sum() == 1 and not cut_off(network, statuses != CLOSED).any()


def test_the_score_is_a_geometric_mean_between_floor_and_ceiling():
    errors = [(1e-9, True), (1.0, True), (math.nan, True), (1e9, True), (7.0, False)]
    cases = [CaseScore("n", "s", 2, scored, False, 4, error, 0.0, 1e-4, 1.0) for error, scored in errors]
    summary = Result(FORWARD, cases, {}).summary()
    assert [summary[key] for key in ("score", "score_beyond_pipes", "floor")] == pytest.approx([10, 7, 1e-4])


def test_evaluate_scores_the_shipped_weights_beside_their_controls(tmp_path, small):
    found = run("evaluate", tmp_path, "benchmark=forward")["benchmark"]
    assert (found["name"], found["version"], len(found["cases"])) == ("forward", 1, 3 * 2 * 2)
    assert 1.5 * found["score"] < found["untrained"]["score"]
    assert found["exact"]["score"] == pytest.approx(found["floor"])
    assert found["floor"] < found["conjugate"]["score"] < found["untrained"]["score"]
    assert all(case["cpu_us_per_sample"] > 0 and not case["trained_on_network"] for case in found["cases"])
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 2


def test_a_rule_is_scored_on_the_networks_that_it_takes(tmp_path):
    rule = NoFlow()
    comparison = BenchmarkComparison.of(rule, controls_for(rule, rule), SMALL, [])
    write_results(tmp_path, {"weights": "untrained", "overrides": []}, rule, comparison)
    found = metrics_in(tmp_path)["benchmark"]
    assert found["score"] == pytest.approx(100) and found["score_beyond_pipes"] is None
    assert list(found["refused"]) == ["Hanoi", "Net1"] and found["scored_without"] == ["Hanoi"]
    assert {case["network"] for case in found["conjugate"]["cases"]} == {"Jilin"}
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "It is &lt;too&gt; large." in page and "cannot be compared" in page

    hanoi = replace(SMALL, scored=("Hanoi",), beyond_pipes=())
    with pytest.raises(InputError, match="takes none of the networks"):
        run_suite(rule, hanoi, trials(hanoi))


@pytest.mark.parametrize(("seen", "colour"), [(False, "better"), (True, "worse")])
def test_a_lead_on_a_network_that_trained_the_weights_is_not_green(tmp_path, seen, colour):
    def result(error):
        cases = [CaseScore("Jilin", "closure", k, True, seen, 4, error, 0.0, 1e-6, 1.0) for k in SMALL.iterations]
        return Result(SMALL, cases, {})

    errors = {"model": 1.0, "untrained": 8.0, "conjugate": 2.0, "exact": 0.0}
    comparison = BenchmarkComparison({name: result(error) for name, error in errors.items()})
    write_results(tmp_path, {"weights": "mine", "overrides": []}, NoFlow(), comparison)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f'<p class="{colour}">The score is 1 %' in page
    assert "The score is 2 times lower than that of conjugate gradients" in page


def test_a_training_run_hands_its_score_to_the_sweeper(tmp_path, small, monkeypatch):
    returned = []
    monkeypatch.setattr(support, "run_task", lambda *arguments: returned.append(run_task(*arguments)))
    metrics = run("train", tmp_path / "0", *TINY, "trainer.max_epochs=1", "benchmark=forward")
    assert returned == [metrics["benchmark"]["score"]]
    assert {case["network"] for case in metrics["benchmark"]["cases"] if case["trained_on_network"]} == {"Hanoi"}
    assert "trained on Hanoi" in metrics_in(tmp_path / "0/benchmark")["verdict"]
    assert "hanoi" in training_networks(tmp_path / "0/checkpoints/last.ckpt")

    (tmp_path / "0/.hydra").mkdir()
    (tmp_path / "0/.hydra/overrides.yaml").write_text("[seed=0]")
    gather.main([str(tmp_path), "--by", "seed", "--output", str(tmp_path / "table.csv")])
    row = table(tmp_path / "table.csv")["0"]
    assert float(row["score_mean"]) == returned[0]
    assert float(row["conjugate_flows_percent_mean"]) == metrics["conjugate"]["mrae_percent"]["flows"]["mean"]


def test_the_control_beside_a_model_is_weights_conjugate(tmp_path):
    options = "model=projected", "network=fossolo", "iterations=5", *FEW
    beside = run("evaluate", tmp_path, *options, "weights=untrained")
    alone = run("evaluate", tmp_path, *options, "weights=conjugate")
    assert alone["mrae_percent"] == beside["conjugate"]["mrae_percent"] != beside["mrae_percent"]
    assert alone["untrained"]["mrae_percent"] == beside["mrae_percent"]
    assert alone["parameters"] == 0 and '<p class="worse">' in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("conjugate", "said", "good"), [(0.1, "higher than", False), (5.0, "5 times lower than", True)]
)
def test_a_model_is_praised_only_if_it_beats_both_controls(conjugate, said, good):
    def errors(flows):
        return {"mrae_percent": {"flows": {"mean": flows}}}

    controls = {"untrained": errors(50.0), "conjugate": errors(conjugate), "paper": {"mrae_percent": {}}}
    judged = verdict(errors(1.0) | controls | {"iterations": 20, "weights": "mine"}, [1.0], [50.0], [conjugate])
    assert f"{said} that of conjugate gradients" in judged.sentences[1] and judged.good == good


@pytest.mark.parametrize(
    ("app", "overrides", "said"),
    [
        ("evaluate", ["benchmark=forward", "iterations=5"], "iterations has no effect"),
        ("evaluate", ["benchmark=forward", "network=fossolo"], "network has no effect"),
        ("evaluate", ["benchmark=forward", "task=sensors"], "belongs to task=forward"),
        ("evaluate", ["model=paper", "weights=conjugate"], "needs model=projected"),
        ("train", ["weights=conjugate"], "nothing to train"),
    ],
)
def test_settings_that_do_not_fit_are_refused(tmp_path, app, overrides, said):
    with pytest.raises(InputError, match=said):
        run(app, tmp_path, *overrides)


def test_one_row_of_the_docs_table_is_measured_again_alone(tmp_path):
    (tmp_path / "forward.json").write_text(json.dumps({"rows": {"exact": {"version": 1}, "shipped": {"version": 0}}}))
    forward.main(["--quick", "--output", str(tmp_path), "--rows", "conjugate"])
    rows = json.loads((tmp_path / "forward.json").read_text())["rows"]
    assert list(rows) == ["conjugate", "exact"]
    assert rows["conjugate"]["by_iterations"]["10"] < rows["conjugate"]["by_iterations"]["2"] / 100
