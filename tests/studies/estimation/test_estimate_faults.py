"""Bayes' rule over a hidden leak and a closed pipe, against quadrature, importance sampling and EPANET."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers.support import CLEAN, LOOP, epyt, overstrained, read
from scipy import stats

from experiments import faults as experiment
from experiments.common import start
from experiments.truth import true_run
from pignn_lightning import ConvergenceWarning, HydraulicWarning, InputError, Network, estimate, solve
from pignn_lightning.commands.command_line import parser_of
from pignn_lightning.data.reference import run_epanet
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.studies.estimation.faults import FaultSettings
from pignn_lightning.studies.estimation.leak_mixture import LeakMixture
from pignn_lightning.studies.estimation.model_averaging import equivalent_deviations, weighted_median
from pignn_lightning.studies.estimation.posterior import most_likely
from pignn_lightning.studies.estimation.prior import PriorDeviations
from pignn_lightning.studies.estimation.resampling import resampled
from pignn_lightning.studies.measurements.record import Sensor

#: Two loops below a pressure valve, fed by a tank and by a pump of constant power.
PUMPED = """
[JUNCTIONS]
In 0 0
Out 0 0
Top 0 2
A 0 4
B 0 5
C 0 6
D 0 5
E 0 4
[RESERVOIRS]
Well 10
[TANKS]
T 60 3 0 6 10 0
[PIPES]
Suction Well In 20 200 110
Main Out Top 300 150 110
Riser T Top 600 150 110
AB A B 500 150 110
BC B C 500 100 110
AD A D 500 150 110
DC D C 500 100 110
CE C E 500 80 110
DE D E 700 80 110
[PUMPS]
U In Out POWER 8
[VALVES]
V Top A 150 PRV 45
[OPTIONS]
Units LPS
Demand Model {model}
Required Pressure 44
"""
SURE = {"total_spread": 0.1, "demand_spread": 0.05, "roughness_spread": 0.02, "level_spread": 0, "pressure_noise": 0.02}


def by_epanet(network, closed=(), leaks=None):
    """One row of heads and one of flows. `leaks` has the further demand of some junctions."""
    statuses = np.where(np.isin(network.link_names, closed), 0, network.statuses)
    demands = network.demands + [(leaks or {}).get(name, 0.0) for name in network.junction_names]
    truth = run_epanet(network, Conditions.of(network, demands=demands, statuses=statuses))
    return pd.DataFrame(truth.heads, columns=network.node_names), pd.DataFrame(truth.flows, columns=network.link_names)


def likeliest(found, fault):
    return found.faults[found.faults.fault == fault].iloc[0]


def test_the_mixture_of_leaks_against_quadrature():
    settings = FaultSettings(leak_chance=0.3)
    effects = np.array([[40.0, -5.0, 0.0, 9.0], [10.0, -30.0, 0.0, 9.0]])
    innovation = np.array([2.5, 1.0])
    possible = np.array([[True, True, True, False]])
    mixture = LeakMixture.of((effects**2).sum(axis=0)[None], (innovation @ effects)[None], possible, settings)

    sizes = (np.arange(40_000) + 0.5) * 1e-5
    prior = stats.norm.pdf(sizes, 0.05, 0.03)
    misfits = innovation[:, None, None] - effects[:, :3, None] * sizes
    joint = 0.1 * prior / prior.sum() * np.exp((innovation @ innovation - (misfits**2).sum(axis=0)) / 2)
    evidence = 0.7 + joint.sum()
    means = joint @ sizes / joint.sum(axis=1)
    assert np.exp(mixture.log_evidence[0]) == pytest.approx(evidence)
    np.testing.assert_allclose(mixture.chances[0], [*joint.sum(axis=1) / evidence, 0], rtol=1e-6)
    deviations = np.sqrt(joint @ sizes**2 / joint.sum(axis=1) - means**2)
    np.testing.assert_allclose(np.array(mixture.moments())[:, 0, :3], [means, deviations], rtol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_resampling_keeps_the_heavy_cases_and_the_whole_weight(seed):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(0, seed, 200) * (rng.random(200) < 0.9)
    chosen, probabilities = resampled(weights, 10)
    assert len(set(chosen)) == 10 and set(np.flatnonzero(weights > weights.sum() / 10)) <= set(chosen)
    assert (weights[chosen] / probabilities).sum() == pytest.approx(weights.sum())


def test_the_median_and_the_interval_of_a_mixture_against_draws():
    weights = np.array([0.6, 0.37, 0.03])
    means = np.array([[0.0, 0, 0], [1, 0, 0], [500, 0, 0]])
    deviations = np.array([[1.0, 2, 0], [0.5, 2, 0], [9, 2, 0]])
    rng = np.random.default_rng(0)
    picks = rng.choice(3, 200_000, p=weights)
    expected = np.quantile(np.abs(rng.normal(means[picks], deviations[picks])), 0.95, axis=0) / 1.96
    np.testing.assert_allclose(
        equivalent_deviations(means, deviations**2, weights, FaultSettings()), expected, rtol=0.02
    )
    assert weighted_median(np.array([[3.0], [1.0], [2.0]]), np.array([0.45, 0.3, 0.25])) == [2.0]


@pytest.mark.filterwarnings("ignore::pignn_lightning.ConvergenceWarning")
@overstrained
def test_chances_heads_and_spreads_against_importance_sampling(tmp_path):
    """The readings leave doubt about which pipe is closed, if any, and whether one leaks."""
    network = read(tmp_path, PUMPED.format(model="DDA"))
    rng = np.random.default_rng(0)
    count = 200_000
    pipes = np.flatnonzero(network.is_pipe)
    junctions = network.junction_count
    closable = [network.link_names.index(name) for name in ("AB", "BC", "AD", "DC", "CE", "DE")]
    settings = FaultSettings(leak_share=0.1, negative_pressure_odds=1.0)
    demands = network.demands * rng.lognormal(0, 0.1, (count, 1)) * rng.lognormal(0, 0.1, (count, junctions))
    leak, closed = (np.where(rng.random(count) < 0.5, rng.choice(each, count), -1) for each in (pipes, closable))
    flows = (
        stats.truncnorm.rvs(-1 / 0.6, np.inf, 0.1, 0.06, count, random_state=rng) * demands.sum(axis=1) * (leak >= 0)
    )
    ends = np.stack([network.starts[leak], network.ends[leak]])
    for nodes in np.where(ends < junctions, ends, ends[::-1]):
        demands[np.arange(count), nodes] += flows / 2
    statuses = np.where(np.arange(len(network.link_names)) == closed[:, None], 0, network.statuses)
    heads = solve(network, demands=demands, statuses=statuses).heads.numpy()

    sensors = [Sensor.at(network, "head", name) for name in "BE"]
    readings = np.array([44.3, 39.5])
    weights = stats.norm.pdf(heads[:, [each.index for each in sensors]], readings, 0.2).prod(axis=1)
    weights /= weights.sum()
    assert 1 / (weights @ weights) > 900
    given = network, Conditions.of(network), sensors, readings[None], np.full(2, 0.2), PriorDeviations(0.1, 0.1, 0, 0)
    known = ~np.isin(np.arange(len(network.link_names)), closable)[None]
    found = most_likely(*given, deviations=True, faults=settings, known_links=known)

    for ours, drawn in ((found.faults.leaks, leak), (found.faults.closures, closed)):
        chances = np.bincount(drawn + 1, weights, len(network.link_names) + 1)[1:]
        assert 0.1 < chances.sum() < 0.9
        np.testing.assert_allclose(ours[0], chances, atol=0.04)
    picks = heads[rng.choice(count, 20_000, p=weights)][:, [network.node_names.index(name) for name in "BCDE"]]
    ours, spreads = (each[0, 4:8] for each in (found.state.heads.numpy(), found.deviations.heads))
    assert (np.abs(ours - np.median(picks, axis=0)) < 0.15 * spreads).all()
    np.testing.assert_allclose((np.abs(picks - ours) < 1.96 * spreads).mean(axis=0), 0.95, atol=0.04)


@pytest.mark.parametrize("model", ["DDA", "PDA"])
def test_both_faults_are_found_behind_a_pump_a_tank_and_a_valve(tmp_path, model):
    network = read(tmp_path, PUMPED.format(model=model))
    heads, flows = by_epanet(network, ["DC"], {"C": 0.0015, "E": 0.0015})
    readings = {"measured_heads": heads[["Top", "B", "D", "E"]], "measured_flows": flows[["V"]]}
    found = estimate(network, faults=True, leak_share=0.1, **readings, **SURE)

    leak = likeliest(found, "leak")
    closure = likeliest(found, "closure")
    assert (closure["pipe"], found.statuses.DC[0]) == ("DC", 0) and closure.chance > 0.95
    assert leak["pipe"] == "CE" and leak.leak_flow == pytest.approx(0.003, rel=0.3)
    assert found.converged.all() and found.flagged.empty
    assert (np.abs(found.heads - heads) <= 2 * found.heads_sd + 1e-4).all(axis=None)
    if model == "DDA":
        nodes = len(network.node_names)
        inflows = np.bincount(network.ends, found.flows.iloc[0], nodes)
        inflows -= np.bincount(network.starts, found.flows.iloc[0], nodes)
        np.testing.assert_allclose(inflows[: network.junction_count], found.demands.iloc[0], atol=1e-7)


def test_a_closure_that_leaves_a_junction_dry_and_stops_a_pump(tmp_path):
    network = read(tmp_path, PUMPED.format(model="DDA"))
    heads, _ = by_epanet(network, ["U"])
    running = pd.DataFrame({"U": [1]})
    found = estimate(network, faults=True, measured_heads=heads[["Top", "B", "E"]], statuses=running, **SURE)
    assert likeliest(found, "closure")["pipe"] in ("Suction", "Main") and found.heads.max(axis=None) < 100

    found = estimate(network, faults=True, measured_heads=heads[["Top", "B", "E"]], **SURE)
    assert abs(found.flows.U[0]) < 1e-4 and found.flagged.empty


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("pipe", "levels", "factor"), [("269", [9, 3, 5], 1.0), ("175", [4, 7, 9], 1.5)])
def test_a_closure_that_the_search_without_faults_takes_for_another_total_demand(pipe, levels, factor):
    network = Network.from_inp("Net3")
    statuses = np.where(np.isin(network.link_names, pipe), 0, network.statuses)
    hidden = Conditions.of(network, tank_levels=levels, statuses=statuses, demands=factor * network.demands)
    heads = run_epanet(network, hidden).heads
    sensors = [Sensor.at(network, "head", name) for name in ("129", "143", "181", "199", "239")]
    readings = heads[:, [sensor.index for sensor in sensors]]
    given = network, Conditions.of(network, tank_levels=levels), sensors, readings, np.full(5, 0.05)
    found = most_likely(*given, PriorDeviations(0.3, 0.3, 0.1, 0), faults=FaultSettings())
    assert found.faults.closures[0, network.link_names.index(pipe)] > 0.2
    assert np.abs(found.state.heads.numpy() - heads).mean() < 0.1


def test_a_burst_far_over_the_leak_share_gets_a_warning_whose_advice_finds_it(tmp_path):
    network = read(tmp_path, PUMPED.format(model="DDA"))
    heads, _ = by_epanet(network, leaks={"B": 0.006, "C": 0.006})
    exact = SURE | {"total_spread": 0.02, "demand_spread": 0.02, "roughness_spread": 0.005}
    given = {"measured_heads": heads[["Top", "B", "C", "D", "E"]], "faults": True, **exact}
    with pytest.warns(HydraulicWarning, match="chances of faults cannot be trusted. Raise the leak share"):
        estimate(network, leak_share=0.02, **given)
    leak = likeliest(estimate(network, leak_share=0.3, **given), "leak")
    assert leak["pipe"] == "BC" and leak.leak_flow == pytest.approx(0.012, rel=0.1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("wrong", [5.0, -999.0, 1e25])
def test_a_wrong_reading_is_still_set_aside(tmp_path, wrong):
    network = read(tmp_path, PUMPED.format(model="DDA"))
    heads, _ = by_epanet(network)
    names = ["Top", "B", "C", "D", "E"]
    sensors = [Sensor.at(network, "head", name) for name in names]
    readings = heads[names].assign(C=heads.C + wrong)
    given = (
        network,
        Conditions.of(network),
        sensors,
        readings.to_numpy(),
        np.full(5, 0.02),
        PriorDeviations(0.1, 0.05, 0.02, 0),
    )
    found = most_likely(*given, deviations=True, faults=FaultSettings())
    assert found.flagged[0].tolist() == [name == "C" for name in names] and found.faults.closures.sum() < 0.2
    np.testing.assert_allclose(found.state.heads, heads, atol=0.1)


def test_with_no_reading_the_chances_are_the_priors_and_a_given_status_holds(tmp_path):
    network = read(tmp_path, LOOP.replace("[OPTIONS]", "[OPTIONS]\nDemand Multiplier 0.2"))
    readings = pd.DataFrame({"B": [None, None, 79.9]})
    statuses = pd.DataFrame({"P3": [None, 1, 1]})
    found = estimate(network, faults=True, fault_chance=0.2, measured_heads=readings, statuses=statuses).faults
    np.testing.assert_allclose(found[found["sample"] != found["sample"].max()].chance_anywhere, 0.2)
    closable = found[found.fault == "closure"].groupby("sample")["pipe"].agg(set)
    assert closable.iloc[0] - closable.iloc[1] == {"P3"}


def test_a_branched_network_and_a_row_with_a_customer_cut_off():
    statuses = pd.DataFrame({"P3": [0, 0], "P4": [1, 0]})
    with pytest.warns(ConvergenceWarning, match="No water can reach junction C"):
        readings = pd.DataFrame({"B": [77.0, 77.0]})
        found = estimate(Network.from_inp(CLEAN), faults=True, measured_heads=readings, statuses=statuses)
    assert found.converged.tolist() == [True, False] and set(found.faults.fault) == {"leak"}
    np.testing.assert_allclose(found.heads.B, 77, atol=0.1)


def test_the_command_names_a_closed_pipe_through_a_day_in_us_units(pignn, tmp_path, reports):
    network = Network.from_inp("Net1")
    names = ["11", "13", "21", "23", "32"]
    units = network.units
    truth = true_run(epyt("Net1"), 3 * 3600, 3600, closed=[network.link_names.index("111")])
    index = pd.date_range("2024-05-01", periods=4, freq="h", name="time")
    pressures = pd.DataFrame(truth.heads - network.elevations, index, network.node_names)[names]
    table = (pressures / units.pressure).to_csv()
    said = pignn("Net1", "--faults", "--leak-share", 0.1, command="estimate", measured_pressures=table, drawn=True)

    folder = tmp_path / "out"
    listed = pd.read_csv(folder / "faults.csv", dtype={"pipe": str})
    assert listed[listed.fault == "closure"].groupby("time")["pipe"].first().tolist() == ["111"] * 4
    assert "The likeliest is pipe 111" in said and "switched" not in said
    found = estimate(network, measured_pressures=pressures, faults=True, leak_share=0.1)
    assert found.faults.time.unique().tolist() == index.tolist()
    np.testing.assert_allclose(listed.leak_flow * units.flow, found.faults.leak_flow, rtol=1e-3)
    heads, deviations = (pd.read_csv(folder / f"{name}.csv", index_col=0) for name in ("heads", "heads_sd"))
    assert (np.abs(heads - truth.heads / units.length) <= 3 * deviations + 1e-3).all(axis=None)
    assert "111" in reports[0].tables[0].columns["pipe"]
    assert "mean chance of a closure (%)" in (folder / "report.html").read_text(encoding="utf-8")
    assert json.loads((folder / "run.json").read_text())["faults"] is True

    pignn("Net1", command="estimate", measured_pressures=table)
    assert not (folder / "faults.csv").exists()


def test_the_report_points_only_where_the_readings_do_and_tells_of_a_fault_in_few_rows(pignn, tmp_path, reports):
    text = PUMPED.format(model="DDA")
    network = read(tmp_path, text)
    path = tmp_path / "pumped.inp"
    path.write_text(text)
    heads = pd.concat([by_epanet(network, closed)[0] for closed in ((), (), ["DC"])], ignore_index=True)
    table = heads[["Top", "B", "C", "D", "E"]].to_csv(index_label="sample")
    said = pignn(path, "--faults", command="estimate", measured_heads=table, drawn=True)
    assert "In 1 of the 3 rows, pipe DC has a chance over 90 %" in said
    assert said.count("The likeliest is") == said.count("The readings single out no pipe") == 1
    (faults,) = reports[0].other_colourings[1:]
    assert "closure" in faults.title and faults.values == pytest.approx([100 / 3], abs=3)


def test_the_report_says_so_if_no_pipe_can_be_closed(pignn, tmp_path):
    path = tmp_path / "tree.inp"
    path.write_text("[JUNCTIONS]\nA 0 5\n[RESERVOIRS]\nR 60\n[PIPES]\nP R A 500 100 120\n[OPTIONS]\nUnits LPS\n")
    assert "No closed pipe was looked for" in pignn(path, "--faults", command="estimate", measured_heads="A\n57\n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--faults", "--weights", CLEAN), "--faults cannot be given with --weights"),
        (("--leak-share", 0.1), "--leak-share belongs to --faults"),
        (("--faults", "--leak-share", 5), "such as 0.02 for 2 %"),
        (("--faults", "--fault-chance", "nan"), "must be over 0 and under 1"),
    ],
)
def test_bad_options_write_nothing(pignn, tmp_path, options, message):
    assert message in pignn(CLEAN, *options, command="estimate", status=2, measured_heads="B\n77\n")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("options", [{"faults": "no"}, {"fault_chance": 0.1}, {"faults": True, "leak_share": "big"}])
def test_bad_arguments(options):
    with pytest.raises(InputError):
        estimate(Network.from_inp(CLEAN), measured_heads=pd.DataFrame({"B": [77]}), **options)


def test_the_help_has_the_defaults_that_are_used():
    helps = {action.dest: action.help for action in parser_of("estimate")._actions}
    settings = FaultSettings()
    assert settings == replace(settings, closure_chance=settings.leak_chance)
    assert f"default: {settings.leak_chance:g})" in helps["fault_chance"]
    assert f"default: {settings.leak_share:g})" in helps["leak_share"]


def test_the_experiment(tmp_path):
    start("faults", experiment.faults, ["--quick", "--output", str(tmp_path)])
    (row,) = json.loads((tmp_path / "faults.json").read_text())["rows"]
    assert row["faulty"]["bayes"]["error"] < 0.9 * row["faulty"]["plain"]["error"]
    assert row["faulty"]["bayes"]["heads_held"] > 0.85
