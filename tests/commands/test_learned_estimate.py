"""`pignn estimate --weights` and `learned_estimate`, with a stored model that reads the pressures at B and D."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import wntr
from helpers.sensor_runs import TOWN
from helpers.support import CLEAN, ROOT, column, table, write

from pignn_lightning import HydraulicWarning, InputError, Network
from pignn_lightning.network.elements import Leak, PressureDemand
from pignn_lightning.research import learned_estimate
from pignn_lightning.sensors.estimator import LearnedEstimator
from pignn_lightning.sensors.identity import check_network, identity_of
from pignn_lightning.sensors.layout import SensorLayout
from pignn_lightning.sensors.scenarios import Variation, draw
from pignn_lightning.sensors.weights import read_stored

WEIGHTS = ROOT / "tests/stored/sensors-1.safetensors"
PRESSURES = "sample,B,D\nfirst,41.6,42.4\nsecond,41.0,41.5\n"
STATES = {"measured_levels": "sample,T\nfirst,3\nsecond,3\n", "statuses": "sample,PU,PU2\nfirst,1,0\nsecond,1,0\n"}
#: What the model gave for the second sample when it was stored
HEADS = [73.2442, 52.9971, 52.6066, 52.5017, 29.9932, 20.0, 53.0]
SPREADS = [1.24817, 0.0893438, 0.274283, 0.116486, 0.0047837, 0.0, 0.0]
LEAKS = [0.185791, 0.191827, 0.212971, 0.216242, 0.192464]


@pytest.fixture(scope="module")
def town():
    return Network.from_inp(TOWN)


@pytest.fixture
def estimate(pignn):
    return lambda *options, network=TOWN, **more: pignn(
        network, "--weights", WEIGHTS, *options, command="estimate", **more
    )


def values(path):
    return pd.read_csv(path, index_col=0)


def test_it_is_near_epanets_truth_and_answers_as_in_training(town):
    estimator = read_stored(WEIGHTS).estimator(town)
    samples = draw(estimator.layout, Variation(dropout=0.0), 60, np.random.default_rng(5), epanet=True)
    seen = samples.seen
    truth = samples.junction_heads.numpy()
    pumps = [town.link_names.index(name) for name in town.pump_names]
    found = learned_estimate(
        town,
        weights=WEIGHTS,
        measured_pressures=pd.DataFrame(seen.readings.double().numpy(), columns=["B", "D"]),
        measured_levels=pd.DataFrame(seen.known.tank_levels.numpy(), columns=["T"]),
        statuses=pd.DataFrame(seen.known.statuses[:, pumps].numpy(), columns=town.pump_names),
        demands=pd.DataFrame(seen.known.demands.numpy(), columns=town.junction_names),
    )
    heads = found.heads[town.junction_names].to_numpy()
    belief = estimator.answer(seen)
    assert np.abs(heads - truth).mean() < np.abs(seen.file_heads.numpy() - truth).mean() / 3
    assert heads == pytest.approx(belief.heads.numpy(), abs=1e-3)
    assert found.heads_sd[town.junction_names].to_numpy() == pytest.approx(belief.spreads.numpy(), rel=1e-2)
    assert found.heads["T"].to_numpy() == pytest.approx(50 + seen.known.tank_levels[:, 0].numpy())
    assert list(found.leak_probabilities) == ["p1", "p2", "p3", "p4", "p5"]
    assert found.leak_probabilities.sum(axis=1).to_numpy() == pytest.approx(1, abs=0.05)
    assert found.status.converged.all() and found.status.familiar.mean() > 0.95 and "simulated states" in found.notes[0]


def test_weights_stored_in_format_1_keep_their_meaning(estimate, tmp_path):
    printed = estimate(measured_pressures=PRESSURES, drawn=True, **STATES)
    out = tmp_path / "out"
    assert values(out / "heads.csv").loc["second"].tolist() == pytest.approx(HEADS, abs=1e-3)
    assert values(out / "heads_sd.csv").loc["second"].tolist() == pytest.approx(SPREADS, rel=1e-3)
    assert values(out / "leak_probabilities.csv").loc["second"].tolist() == pytest.approx(LEAKS, abs=1e-4)
    assert values(out / "pressures.csv").C.tolist() == pytest.approx((values(out / "heads.csv").C - 15).tolist())
    manifest = json.loads((out / "run.json").read_text())
    assert (manifest["trained_on"], manifest["method"], manifest["warnings"]) == ("simulated states", "model", [])
    for text in (printed, (out / "report.html").read_text()):
        assert "learned from simulated states" in text and "no further help from the exact solver" in text


def test_a_head_stands_for_the_pressure_at_its_node(estimate, tmp_path):
    estimate(measured_heads="sample,D,B\nfirst,53.4,53.6\nsecond,52.5,53.0\n", **STATES)
    assert values(tmp_path / "out/heads.csv").loc["second"].tolist() == pytest.approx(HEADS, abs=1e-3)


def test_an_absent_sensor_has_dropped_out(estimate, tmp_path):
    estimate(measured_pressures="sample,B,D\nfirst,41.6,42.4\nsecond,41.0,\n", **STATES)
    with_gap = values(tmp_path / "out/heads.csv").loc["second"].tolist()
    printed = estimate(measured_pressures="sample,B\nfirst,41.6\nsecond,41.0\n", **STATES)
    assert "The model's sensor D has no readings, so it counts as dropped out." in printed
    assert values(tmp_path / "out/heads.csv").loc["second"].tolist() == pytest.approx(with_gap) != HEADS
    assert column(tmp_path / "out/status.csv", "readings") == [1, 1]


def test_a_row_without_readings_keeps_its_place_and_gets_a_warning(estimate, tmp_path):
    printed = estimate(measured_pressures=PRESSURES.replace("41.6,42.4", ","), **STATES)
    assert "In 1 of 2 rows, more readings are missing than the model was trained on" in printed
    assert column(tmp_path / "out/status.csv", "readings") == [0, 2]


def test_a_row_whose_file_state_does_not_converge_has_no_answer(estimate, tmp_path, monkeypatch):
    observe = SensorLayout.observe
    monkeypatch.setattr(
        SensorLayout, "observe", lambda *given: replace(observe(*given), solved=torch.tensor([False, True]))
    )
    assert "error: The model has no answer for 1 of 2 rows" in estimate(
        measured_pressures=PRESSURES, status=3, **STATES
    )
    assert values(tmp_path / "out/heads.csv").isna().all(axis=1).tolist() == [True, False]


def test_results_are_in_the_files_units(estimate, tmp_path):
    wntr.network.write_inpfile(wntr.network.WaterNetworkModel(str(TOWN)), str(tmp_path / "us.inp"), units="GPM")
    tables = {"measured_pressures": PRESSURES.replace("B,D", "B (m),D (m)"), **STATES}
    tables["measured_levels"] = tables["measured_levels"].replace(",T", ",T (m)")
    estimate(network=tmp_path / "us.inp", **tables)
    for name, metres in (("heads", HEADS), ("heads_sd", SPREADS)):
        feet = values(tmp_path / f"out/{name}.csv").loc["second"]
        assert (0.3048 * feet).tolist() == pytest.approx(metres, abs=5e-3)


def test_states_that_are_not_measured_are_unknown(estimate, tmp_path):
    printed = estimate(measured_pressures="time,B,D\n0:00,41.6,42.4\n1:00,41.7,42.5\n")
    assert "Some rows lack the level of tank T and the state of links PU and PU2." in printed
    assert "The file's level serves only as the tank's own head" in printed
    assert (values(tmp_path / "out/heads_sd.csv")["T"] > 1).all()


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"measured_pressures": PRESSURES.replace("41.0", "91.0")}, "the readings of sensor B lie outside"),
        ({"measured_pressures": PRESSURES.replace("41.0", "0")}, "the readings of sensor B are exactly 0"),
        ({"reservoir_heads": "sample,R\nfirst,20\nsecond,21\n"}, "the reservoir heads lie outside .* at reservoir R"),
        ({"extra_demands": "sample,E\nfirst,0\nsecond,6\n"}, "the demands lie outside .* at junction E"),
        ({"valve_settings": "sample,V\nfirst,25\nsecond,30\n"}, "the valve settings lie outside .* at valve V"),
    ],
)
def test_it_warns_outside_its_training(estimate, tmp_path, tables, said):
    printed = estimate(**{"measured_pressures": PRESSURES} | STATES | tables)
    assert re.search(f"warning: In 1 of 2 rows, {said}", printed)
    assert [row["familiar"] for row in table(tmp_path / "out/status.csv").values()] == ["true", "false"]


def test_pressures_in_bar_are_unfamiliar_and_true_ones_seldom_are(town):
    estimator = read_stored(WEIGHTS).estimator(town)
    seen = draw(estimator.layout, Variation(dropout=0.0), 1000, np.random.default_rng(1)).seen
    assert 0.002 < estimator.envelope(seen).anything.double().mean() < 0.025
    outside = estimator.envelope(replace(seen, readings=seen.readings / 10.2))
    assert outside.anything.double().mean() > 0.8 and outside.combination.any()


def test_python_warns_too(town):
    with pytest.warns(HydraulicWarning, match="sensor B lie outside"):
        learned_estimate(town, weights=WEIGHTS, measured_pressures=pd.DataFrame({"B": [91.0], "D": [42.0]}))
    with pytest.raises(InputError, match="not trained with the pressure at C"):
        learned_estimate(town, weights=WEIGHTS, measured_pressures=pd.DataFrame({"C": [38.0]}))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("p4 B D 600 150", "p4 B D 600 100", "the diameter (m) of link p4 is 0.1, and was 0.15 in training"),
        ("p4 B D", "p9 B D", "it lacks link p4"),
        ("p4 B D", "p4 A D", "the ends of link p4 is"),
        ("hc 45 40", "hc 45 50", "the curve of link PU is"),
        ("C 15 12", "C 15 14", "the base demand (m³/s) of node C is 0.014"),
    ],
)
def test_a_changed_network_is_refused_by_name(estimate, tmp_path, old, new, cause):
    changed = write(tmp_path, TOWN.read_text().replace(old, new))
    assert cause in estimate(network=changed, measured_pressures=PRESSURES, status=2)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("common", "change", "cause"),
    [
        ({"pressure_driven": True}, {"pressure_demand": PressureDemand(0, 30, 0.5)}, "required pressure .* is 30"),
        ({"pressure_driven": True}, {"own_pressure_demand": {2: PressureDemand(0, 0.1, 1)}}, "exponent of node C"),
        ({"headloss": "D-W"}, {"viscosity": 2e-6}, "relative viscosity"),
        ({"emitters": {1: 1e-3}}, {"emitter_exponent": 1.0}, "emitter exponent"),
        ({"emitters": {1: 1e-3}}, {"emitter_backflow": False}, "backflow at emitters"),
        ({}, {"leaks": (Leak(1, 1e-3),)}, "leakage of node B"),
    ],
)
def test_every_option_that_changes_heads_makes_another_network(town, common, change, cause):
    network = replace(town, **common)
    trained = json.loads(json.dumps(identity_of(network)))
    check_network(WEIGHTS, trained, network)
    with pytest.raises(InputError, match=cause):
        check_network(WEIGHTS, trained, replace(network, **change))


def test_one_wild_spread_does_not_decide_the_verdict(estimate, monkeypatch):
    answer = LearnedEstimator.answer
    spreads = torch.tensor([1.0] * 99 + [1e4])[:, None].expand(-1, 5)
    monkeypatch.setattr(LearnedEstimator, "answer", lambda *given: replace(answer(*given), spreads=spreads))
    printed = estimate(measured_pressures="B,D\n" + "41.0,41.5\n" * 100)
    assert "In a typical row, the model puts the head of a typical junction within 2.1 m" in printed
    assert "against 20 % by chance" in printed


def test_a_file_saved_again_is_the_same_network(estimate, tmp_path):
    again = write(tmp_path, TOWN.read_text().replace("p4 B D 600 ", "p4 B D 600.0001 "), "renamed.inp")
    estimate(network=again, measured_pressures=PRESSURES, **STATES)
    assert values(tmp_path / "out/heads.csv").loc["second"].tolist() == pytest.approx(HEADS, abs=1e-3)


def test_what_it_cannot_use_gets_one_message(estimate, pignn, tmp_path):
    refused = {"measured_pressures": PRESSURES, "status": 2}
    message = estimate(measured_flows="sample,p2\nfirst,10\nsecond,11\n", **refused)
    assert "not trained with the flow in p2. It reads the pressure at B and the pressure at D" in message
    assert "None of the model's sensors has a reading" in estimate(status=2, **STATES)
    assert "was trained on town.inp, and clean.inp is another network" in estimate(network=CLEAN, **refused)
    assert "--pressure-noise cannot be given with --weights" in estimate("--pressure-noise", 1, **refused)
    assert "heads and pressures only" in estimate("--quantities", "flows", **refused)
    assert "model of task=forward" in estimate("--weights", ROOT / "tests/stored/model-2.safetensors", **refused)
    assert "model of task=sensors" in pignn(TOWN, "--weights", WEIGHTS, status=2)
    assert not (tmp_path / "out").exists()
