"""`gather --by` on sweeps whose figures are known."""

import csv
import json
import subprocess
import sys

import pytest
from markdown_it import MarkdownIt

from pignn_lightning import gather


def errors(flows):
    return {"mrae_percent": {name: {"mean": flows} for name in ("flows", "heads", "demands", "demands_f2")}}


def job(folder, overrides, metrics, config=None):
    (folder / ".hydra").mkdir(parents=True)
    if config is not None:
        recorded = {
            "job": {"config_name": "evaluate"},
            "runtime": {"choices": {"model": "projected", "network": "hanoi"}},
        }
        (folder / ".hydra/config.yaml").write_text(json.dumps(config))
        (folder / ".hydra/hydra.yaml").write_text(json.dumps({"hydra": recorded}))
    (folder / ".hydra/overrides.yaml").write_text(json.dumps(overrides))
    if metrics is not None:
        (folder / "metrics.json").write_text(json.dumps(metrics))


@pytest.fixture
def gathered(tmp_path, capsys):
    """What it printed, and what it wrote: the rows of a CSV file, or the text of another."""

    def call(*arguments, ending="csv", status=0):
        path = tmp_path / f"table.{ending}"
        assert gather.main([str(tmp_path), *arguments, "--output", str(path)]) == status
        printed = capsys.readouterr()
        if status:
            assert not path.exists()
            return printed.err, None
        text = path.read_text(encoding="utf-8")
        return printed.out, list(csv.DictReader(text.splitlines())) if ending == "csv" else text

    return call


def test_mean_spread_and_count_in_each_format(tmp_path, gathered):
    for number, (model, seed, flows) in enumerate([("a", 0, 1e-5), ("a", 1, 2e-5), ("a", 2, 6e-5), ("b", 0, 4.0)]):
        job(tmp_path / str(number), [f"model={model}", f"seed={seed}"], errors(flows))
    job(tmp_path / "4", ["model=b", "seed=1"], None)
    printed, (first, second) = gathered("--by", "model")
    assert float(first["mrae_flows_percent_mean"]) == pytest.approx(3e-5)
    assert float(first["mrae_flows_percent_std"]) == pytest.approx(7**0.5 * 1e-5)
    assert (first["count"], first["left_out"]) == ("3", "0")
    assert (second["count"], second["left_out"], second["mrae_flows_percent_std"]) == ("1", "2", "")
    notes = "Failed or running: run 4, with model=b seed=1.", "Missing: the run with model=b seed=2."
    options = "--by", "model", "--figures", "mrae_flows_percent"
    markdown = gathered(*options, ending="md")[1]
    latex = gathered(*options, ending="tex")[1]
    assert all(note in text for note in notes for text in (printed, markdown, latex))
    assert "| a | 3 | 0 | 3e-05 ± 2.6e-05 |" in markdown
    assert r"a & 3 & 0 & $3 \times 10^{-5} \pm 2.6 \times 10^{-5}$ \\" in latex


def test_a_sweep_that_was_cut_short_names_the_jobs_that_never_began(tmp_path, gathered):
    """Hydra itself writes this sweep's files."""
    (tmp_path / "config.yaml").write_text("model: a\nseed: 0\nk: [1]\ndata:\n  samples: 96\n")
    (tmp_path / "app.py").write_text(
        "import hydra, os, pathlib\n"
        "@hydra.main(config_path='.', config_name='config', version_base='1.3')\n"
        "def main(config):\n"
        "    if (config.model, config.seed) == ('b c', 1): os._exit(0)\n"
        "    folder = hydra.core.hydra_config.HydraConfig.get().runtime.output_dir\n"
        f"    pathlib.Path(folder, 'metrics.json').write_text({json.dumps(errors(1.0))!r})\n"
        "main()\n"
    )
    grid = "model=a,'b c',d", "seed=range(2)", "k=[1, 2]", "hydra.sweep.dir=all"
    subprocess.run([sys.executable, "app.py", "-m", *grid], cwd=tmp_path, check=True, capture_output=True)
    printed, rows = gathered("--by", "model", "data.samples")
    assert [(row["data.samples"], row["count"], row["left_out"]) for row in rows] == [
        ("96", "2", "0"),
        ("96", "1", "1"),
        ("96", "0", "2"),
    ]
    assert printed.count("Missing: the run with model=d") == printed.count("Missing") == 2
    assert [row["status"] for row in gathered()[1]] == ["done"] * 3 + ["failed or running"] + ["missing"] * 2


def test_a_run_that_diverged_or_was_repeated_is_named(tmp_path, gathered):
    for number, (seed, flows) in enumerate([(0, 1.0), (1, None), (0, 1.0)]):
        job(tmp_path / str(number), ["model=a", f"seed={seed}"], errors(flows))
    printed, (row,) = gathered("--by", "model")
    assert (row["count"], row["left_out"]) == ("2", "1")
    assert "Diverged: run 1" in printed
    assert "Run 2 repeats the settings of run 0" in printed


def test_a_control_that_diverged_does_not_cost_the_model_its_run(tmp_path, gathered):
    for seed, untrained in enumerate([5.0, None]):
        job(tmp_path / str(seed), ["model=a", f"seed={seed}"], errors(1.0 + seed) | {"untrained": errors(untrained)})
    printed, (row,) = gathered("--by", "model")
    assert (row["count"], row["mrae_flows_percent_mean"], row["untrained_flows_percent"]) == ("2", "1.5", "")
    assert "A control diverged in run 1" in printed


def test_weights_from_a_file_decide_the_model_of_their_row(tmp_path, gathered):
    """The shipped weights are the warm rule's, whereas weights=untrained is the config's rule."""
    config = {"model": {"rule": {"width": 16}}}
    for weights, rule in (("shipped", "warm"), ("untrained", "projected")):
        job(tmp_path / weights, [f"weights={weights}"], errors(1.0) | {"model": rule}, config)
    for arguments in ((), ("--by", "model"), ("--by", "weights")):
        assert [row["model"] for row in gathered(*arguments)[1]] == ["warm", "projected"]
    assert [row["model.rule.width"] for row in gathered("--by", "model.rule.width")[1]] == ["", "16"]


def test_the_default_network_does_not_name_runs_that_never_used_it(tmp_path, gathered):
    for number, typed in enumerate(["seed=0", "data.networks=[Net1,Net3]", "benchmark=forward"]):
        job(tmp_path / str(number), [typed], errors(1.0), {"iterations": 20})
    rows = gathered("--by", "network", "iterations")[1]
    assert [(row["network"], row["iterations"]) for row in rows] == [("hanoi", "20"), ("[Net1,Net3]", "20"), ("", "")]


def test_two_spellings_of_a_value_share_a_row(tmp_path, gathered):
    job(tmp_path / "0", ["rate=3e-3", "name=a"], errors(1.0))
    job(tmp_path / "1", ["name='a'"], errors(2.0), {"rate": 0.003})
    (row,) = gathered("--by", "rate", "name")[1]
    assert (row["rate"], row["mrae_flows_percent_mean"]) == ("3e-3", "1.5")


def test_a_score_on_a_network_that_trained_the_weights_stands_apart(tmp_path, gathered):
    for seen in (False, True):
        suite = {"version": 1, "score": 1.0, "cases": [{"network": "KL", "trained_on_network": seen}]}
        job(tmp_path / str(int(seen)), ["model=a"], {"benchmark": suite})
    assert "Add benchmark_seen to --by" in gathered("--by", "model", status=2)[0]
    assert [row["benchmark_seen"] for row in gathered("--by", "benchmark_seen")[1]] == ["", "KL"]


def test_a_folder_is_refused_as_the_output(tmp_path, capsys):
    job(tmp_path / "0", ["model=a"], errors(1.0))
    assert gather.main([str(tmp_path), "--output", str(tmp_path)]) == 2
    assert "is a folder" in capsys.readouterr().err


def test_a_run_that_a_limit_stopped_is_named(tmp_path, gathered):
    for seed, cause in enumerate([None, "trainer.max_time"]):
        job(tmp_path / str(seed), ["model=a", f"seed={seed}"], errors(1.0) | {"training": {"stopped_by": cause}})
    printed, (row,) = gathered("--by", "model")
    assert "Run 1 was stopped by trainer.max_time" in printed and "Run 0" not in printed
    assert row["stopped_by"] == "trainer.max_time"


def test_each_network_and_control_has_its_columns(tmp_path, gathered):
    for seed in (0, 1):
        networks = {"hanoi": errors(1.0 + seed) | {"conjugate": errors(9.0)}, "Net2": errors(5.0)}
        job(tmp_path / str(seed), ["model=a", f"seed={seed}"], errors(3.0) | {"networks": networks})
    (row,) = gathered("--by", "model")[1]
    names = "mrae_flows_percent", "hanoi/mrae_flows_percent", "Net2/mrae_flows_percent", "hanoi/conjugate_flows_percent"
    assert [float(row[f"{name}_mean"]) for name in names] == [3, 1.5, 5, 9]
    assert row["count"] == "2"


def test_every_baseline_of_the_sensors_task_is_shown(tmp_path, gathered):
    metrics = {"task": "sensors", "mae_m": {"model": 1.0, "bayes": 2.0}, "coverage": 0.9, "trained_on": "states"}
    job(tmp_path / "0", ["task=sensors"], metrics | {"beside_bayes": {"samples": 32, "mae_m": {"model": 1.5}}})
    assert gathered()[1][0]["mae_model_beside_bayes_m"] == "1.5"
    assert gathered()[1][0]["mae_bayes_m"] == gathered("--by", "task")[1][0]["mae_bayes_m_mean"] == "2.0"


def test_scores_of_two_versions_of_the_benchmark_never_share_a_mean(tmp_path, gathered):
    for version in (1, 2):
        suite = {"name": "forward", "version": version, "score": version / 4, "cases": []}
        job(tmp_path / str(version), ["benchmark=forward"], {"benchmark": suite})
    assert "Add benchmark_version to --by" in gathered("--by", "benchmark", status=2)[0]
    assert [row["score_mean"] for row in gathered("--by", "benchmark_version")[1]] == ["0.25", "0.5"]


def test_settings_stay_text(tmp_path, gathered):
    value = r"=1+1|<b>*x*</b> & 50% \input{f}_[a](b)"
    job(tmp_path / "0", [f"name={value}"], errors(1.0))
    job(tmp_path / "1", ["name=two\nlines"], None)
    assert gathered("--by", "name")[1][0]["name"] == f"'{value}"
    tokens = MarkdownIt().enable("table").parse(gathered("--by", "name", ending="md")[1])
    assert [("text", value)] in [[(part.type, part.content) for part in token.children or ()] for token in tokens]
    latex = gathered("--by", "name", ending="tex")[1]
    assert r"\& 50\% \textbackslash{}input\{f\}\_{[}a{]}(b) & 1 &" in latex
    assert all(line.startswith("%") for line in latex.partition(r"\begin")[0].splitlines())


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("--by", "modle"), "command lines set model"),
        (("--by", "model,seed"), "and no comma"),
        (("--figures", "flows"), "They have mrae_flows_percent"),
    ],
)
def test_a_wrong_name_is_refused(tmp_path, gathered, arguments, said):
    job(tmp_path / "0", ["model=a"], errors(1.0))
    assert said in gathered(*arguments, status=2)[0]
