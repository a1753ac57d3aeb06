"""WNTR's models, in and out, against WNTR's own simulators."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import wntr
from helpers.operated_town import EFFECTS, ENERGY, LEVELS, TOWN
from helpers.support import CLEAN, FAULTS, INPUTS, LOOP, distance_to_epanet, epyt, overstrained, read, write
from wntr.network import controls as wn

from pignn_lightning import InputError, Network, simulate, solve

EXAMPLES = sorted((Path(wntr.__file__).parent / "library" / "networks").glob("*.inp"))


def town(units="LPS"):
    """A reservoir, a PRV, two junctions with demand and a tank, for six hours."""
    model = wntr.network.WaterNetworkModel()
    model.options.hydraulic.inpfile_units = units
    model.options.time.duration = 6 * 3600
    model.add_reservoir("R", 70)
    for name, demand, elevation in (("A", 0, 5), ("B", 0.004, 8), ("C", 0.012, 10)):
        model.add_junction(name, demand, elevation=elevation)
    model.add_tank("T", 40, 2, 0, 9, 6)
    model.add_pipe("p1", "R", "A", 900, 0.15, 110)
    model.add_pipe("p2", "A", "T", 700, 0.1, 110)
    model.add_valve("V", "A", "B", 0.15, "PRV", 0, 25)
    model.add_pipe("p3", "B", "C", 600, 0.15, 110)
    return model


def assert_like_wntr(model, limit=0.01):
    network = Network.from_wntr(model)
    ours = simulate(network).to_wntr()
    theirs = wntr.sim.WNTRSimulator(model).run_sim()
    for part, name, atol in (("node", "head", limit), ("link", "flowrate", 2e-5)):
        found = getattr(ours, part)[name]
        np.testing.assert_allclose(found, getattr(theirs, part)[name].loc[found.index, found.columns], atol=atol)
    again = simulate(Network.from_wntr(network.to_wntr()))
    np.testing.assert_allclose(again.heads[0], ours.node["head"], atol=1e-6)
    return ours


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_wntrs_examples_both_ways_and_through_time(path):
    network = Network.from_inp(path)
    converted = Network.from_wntr(wntr.network.WaterNetworkModel(str(path)))
    runs = [
        simulate(each, duration=min(network.times.duration, 86400) or 7200)
        for each in (network, converted, Network.from_wntr(network.to_wntr()))
    ]
    for run in runs[1:]:
        for quantity in ("tank_levels", "flows"):
            expected = runs[0].frame(quantity)
            np.testing.assert_allclose(run.frame(quantity)[expected.columns], expected, atol=1e-4)
        np.testing.assert_allclose(run.energy.sum(), runs[0].energy.sum(), rtol=1e-4)


@pytest.mark.parametrize("case", [case for case in EFFECTS if "leakage" not in case and "system" not in case])
@overstrained
def test_controls_rules_curves_and_tariffs_survive_a_trip(tmp_path, case):
    base, extra, *change = EFFECTS[case]
    network = read(tmp_path, (base.replace(*change[0]) if change else base) + extra + ENERGY)
    run = simulate(network)
    again = simulate(Network.from_wntr(network.to_wntr()))
    np.testing.assert_allclose(again.tank_levels, run.tank_levels, atol=1e-6)
    np.testing.assert_allclose(again.cost, run.cost, rtol=1e-6)


def test_what_wntr_cannot_express_is_named(tmp_path):
    with pytest.warns(UserWarning, match="'1' of network.inp is left out.*system's demand"):
        read(tmp_path, "".join(EFFECTS["rule on the system's demand"])).to_wntr()
    for extra, cause in (("[LEAKAGE]\nP2 1 0.1\n", "leaks"), ("[VALVES]\nV9 A B 100 PCV 50 1\n", "PCV V9")):
        with pytest.raises(InputError, match=cause):
            read(tmp_path, LOOP + extra).to_wntr()


def test_results_have_wntrs_layout_and_serve_its_metrics(tmp_path):
    network = read(tmp_path, TOWN + LEVELS + "[ENERGY]\nGlobal Price 0.1\n")
    model = network.to_wntr()
    model.options.hydraulic.accuracy = 1e-5
    ours = simulate(network).to_wntr()
    theirs = wntr.sim.EpanetSimulator(model).run_sim(str(tmp_path / "run"))
    for part in ("node", "link"):
        for name, found in getattr(ours, part).items():
            np.testing.assert_allclose(found, getattr(theirs, part)[name][found.columns], atol=2e-3, err_msg=name)
    indices = [
        wntr.metrics.todini_index(
            *(each.node[name] for name in ("head", "pressure", "demand")), each.link["flowrate"], model, 20
        )
        for each in (ours, theirs)
    ]
    np.testing.assert_allclose(*indices, rtol=1e-3)


def test_wntrs_simulator_may_run_before_this_package_is_imported(tmp_path):
    script = (
        f"import wntr; model = wntr.network.WaterNetworkModel({str(CLEAN)!r});"
        "run = lambda: wntr.sim.EpanetSimulator(model).run_sim().node['head'].C[0]; first = run();"
        f"from pignn_lightning import *; networks = Network.from_wntr(model), Network.from_inp({str(CLEAN)!r});"
        "print(first, *(float(solve(each).heads[0, 2]) for each in networks), run())"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert list(map(float, done.stdout.split())) == pytest.approx([76.648] * 4, abs=1e-3), done.stderr


@pytest.mark.parametrize(("units", "pressure", "gravity"), [("LPS", "KPA", 1), ("GPM", "METERS", 1.2), ("SI", None, 1)])
def test_the_units_of_its_file_change_no_value(units, pressure, gravity):
    model = town("LPS")
    model.options.hydraulic.__dict__.update(
        inpfile_units=units, inpfile_pressure_units=pressure, specific_gravity=gravity
    )
    assert solve(Network.from_wntr(model)).frame("pressures").B[0] == pytest.approx(25)


@pytest.mark.parametrize(
    "options", ["Units LPS\nPressure KPA", "Units GPM", "Units GPM\nPressure KPA", "Units LPS\nPressure METERS"]
)
@pytest.mark.filterwarnings("ignore")
def test_pressures_that_wntr_read_keep_the_files_unit(tmp_path, options):
    text = (FAULTS / "readings/exports/kpa.inp").read_text().replace("Units LPS\nPressure KPA", options)
    setting = 300 if "LPS" in options and "KPA" in options else 20
    operation = f"[CONTROLS]\nLINK V {0.9 * setting} AT TIME 3\nLINK V {0.8 * setting} IF NODE C BELOW {setting}\n"
    path = write(tmp_path, text.replace("PRV 300", f"PRV {setting}").replace("[END]", operation))
    run = simulate(Network.from_wntr(wntr.network.WaterNetworkModel(str(path))))
    np.testing.assert_allclose(run.heads, simulate(Network.from_inp(path)).heads, atol=1e-3)
    if setting == 300:
        assert run.frame("heads").B.iloc[0] == pytest.approx(69.715, abs=1e-3)


def test_a_junctions_own_pressure_limits():
    model = town()
    model.options.hydraulic.demand_model = "PDD"
    model.options.hydraulic.required_pressure = 20
    model.get_node("C").minimum_pressure, model.get_node("C").required_pressure = 5, 50
    model.get_node("B").required_pressure, model.get_node("B").pressure_exponent = 40, 1
    demands = assert_like_wntr(model).node["demand"]
    assert demands.C[0] < 0.008 and demands.B[0] == pytest.approx(0.004 * 25 / 40)
    limits = {"minimum": {"C": 5}, "required": [20, 40, 50], "exponent": {"B": 1}}
    np.testing.assert_allclose(
        solve(Network.from_wntr(town()).with_pressure_demand(**limits)).demands[0], demands.iloc[0, :3], atol=1e-8
    )


@pytest.mark.parametrize(("node", "attribute", "value"), [("T", "head", 44), ("T", "level", 4)])
def test_a_control_on_a_head(node, attribute, value):
    model = town()
    closing = wn.ControlAction(model.get_link("p2"), "status", wntr.network.LinkStatus.Closed)
    model.add_control("stop", wn.Control(wn.ValueCondition(model.get_node(node), attribute, ">", value), closing))
    flows = assert_like_wntr(model).link["flowrate"].p2
    assert flows.iloc[0] > 0 == flows.iloc[-1]


def test_a_powered_pump_under_a_pressure_control(tmp_path):
    model = Network.from_inp(FAULTS / "power-in-kw.inp").to_wntr()
    model.add_reservoir("S", 30)
    model.add_pipe("p", "A", "S", 500, 0.1, 100, initial_status="Closed")
    opening = wn.ControlAction(model.get_link("p"), "status", wntr.network.LinkStatus.Open)
    for threshold, opens in ((60, False), (50, True)):  # the true power gives 51 m, and 1.341 times it 68 m
        model.add_control(
            "relief", wn.Control(wn.ValueCondition(model.get_node("A"), "pressure", ">", threshold), opening)
        )
        assert (solve(Network.from_wntr(model)).frame("flows").p[0] > 0) == opens
        model.remove_control("relief")


@pytest.mark.parametrize(("name", "value"), [("required", 60), ("minimum", 0.03), ("exponent", 0.8)])
def test_pressure_limits_are_kept_while_demand_is_fixed(name, value):
    model = town()
    setattr(model.options.hydraulic, "pressure_exponent" if name == "exponent" else f"{name}_pressure", value)
    assert getattr(Network.from_wntr(model).with_pressure_demand().pressure_demand, name) == value


@pytest.mark.parametrize(("units", "exponent"), [("GPM", 1.1), ("MGD", 0.3)])
def test_an_emitter_in_us_units(tmp_path, units, exponent):
    model = town(units)
    model.options.hydraulic.emitter_exponent = exponent
    model.get_node("B").emitter_coefficient = 1e-4
    network = Network.from_wntr(model)
    expected = 0.004 + 1e-4 * 25**exponent
    assert float(solve(network).demands[0, 1]) == pytest.approx(expected)
    results = wntr.sim.EpanetSimulator(network.to_wntr()).run_sim(str(tmp_path / "run"))
    assert results.node["demand"].B[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("node", ["C", "A"])
def test_a_leak_that_opens_and_closes_and_one_that_is_removed(node):
    model = town()
    sound = simulate(Network.from_wntr(town())).heads
    model.get_node(node).add_leak(model, 4e-4, start_time=3600, end_time=4 * 3600)
    assert np.abs(assert_like_wntr(model).node["head"].to_numpy() - sound[0].numpy()).max() > 0.5
    model.get_node(node).remove_leak(model)
    assert simulate(Network.from_wntr(model)).heads.equal(sound)


def test_a_leak_in_a_tank_by_hand():
    model = town()
    model.get_link("p2").initial_status = "Closed"
    model.get_node("T").add_leak(model, 4e-4, 0.6, start_time=0)
    levels = simulate(Network.from_wntr(model)).tank_levels[0, :2, 0]
    assert float(levels[0] - levels[1]) == pytest.approx(
        3600 * 0.6 * 4e-4 * (2 * 9.81 * 2) ** 0.5 / (9 * np.pi), rel=1e-4
    )


def test_a_fire_demand_that_does_not_wrap():
    model = town()
    model.add_pattern("once", wntr.network.Pattern("once", [0, 1], model.options.time, wrap=False))
    model.get_node("C").add_demand(0.005, "once")
    assert assert_like_wntr(model).node["demand"].C.round(4).tolist() == [0.012, 0.017] + [0.012] * 5


def test_what_cannot_be_kept_is_refused_by_name():
    def refused(change, cause):
        change(model := town())
        with pytest.raises(InputError, match=cause):
            Network.from_wntr(model)

    def control(model, condition, target="p2", attribute="status"):
        model.add_control("mine", wn.Control(condition, wn.ControlAction(model.get_link(target), attribute, 0)))

    refused(lambda m: setattr(m.options.time, "pattern_interpolation", True), "pattern_interpolation")
    refused(lambda m: control(m, wn.SimTimeCondition(m, "=", 60), attribute="diameter"), "'mine'.*diameter of p2")
    refused(lambda m: control(m, wn.SimTimeCondition(m, "=", 60, repeat=7200)), "'mine'.*repeats")
    refused(lambda m: control(m, wn.RelativeCondition(m.get_node("A"), "head", ">", m.get_node("B"), "head")), "'mine'")
    refused(lambda m: m.add_valve("W", "C", "B", 0.1, "PRV", 0, 20), "PRV W cannot hold")
    refused(lambda m: m.get_node("C").add_demand(1, "missing"), "pattern missing")


@pytest.mark.parametrize("stem", ["Balerma", "Net3", "L-TOWN", "ky4", "BWSN_Network_1"])
def test_a_trip_through_wntr_keeps_the_meaning(stem):
    network = Network.from_inp(epyt(stem))
    again = Network.from_wntr(network.to_wntr())
    assert (again.node_names, again.link_names) == (network.node_names, network.link_names)
    np.testing.assert_allclose(again.demands_at([0, 30000]), network.demands_at([0, 30000]), rtol=1e-9)
    assert distance_to_epanet(again, solve(again), epyt(stem)) < 1e-5


def test_a_wntr_model_matches_wntrs_own_run(tmp_path):
    model = wntr.network.WaterNetworkModel()
    model.options.hydraulic.inpfile_units = "LPS"
    model.options.hydraulic.accuracy = 1e-5
    model.add_reservoir("R", 10)
    model.add_junction("A", 0.01)
    model.add_junction("B", 0.02)
    model.add_pump("U", "R", "A", "POWER", 9000)
    model.add_pipe("P", "A", "B", 500, 0.2, 110)
    network = Network.from_wntr(model)
    heads = wntr.sim.EpanetSimulator(model).run_sim(str(tmp_path / "run")).node["head"]
    np.testing.assert_allclose(solve(network).heads[0], heads[network.node_names].iloc[0], rtol=1e-5)


@pytest.mark.parametrize("name", ["clean", "no-units"])
def test_pressure_limits_survive_wntrs_rounding(name):
    network = Network.from_inp(INPUTS / f"{name}.inp").with_pressure_demand(minimum=1.23456, required=20.98765)
    law = Network.from_wntr(network.to_wntr()).pressure_demand
    assert (law.minimum, law.required) == pytest.approx((1.23456, 20.98765), rel=1e-9)


def test_to_wntr_gives_no_demand_a_pattern_that_it_lacks(tmp_path):
    network = read(tmp_path, LOOP + "Pattern other\n[PATTERNS]\n1 5\n")
    np.testing.assert_allclose(Network.from_wntr(network.to_wntr()).demands, [0.014, 0.022, 0.008])


def test_a_rule_that_holds_until_24_00(tmp_path):
    network = Network.from_inp(FAULTS / "rule-until-24.inp")
    model = network.to_wntr()
    wntr.network.write_inpfile(model, str(tmp_path / "written.inp"))
    rule = model.get_control(model.control_name_list[0])
    rule._condition._condition_2 = wn.TimeOfDayCondition(model, "<", "24:00")  # as a user would give it
    ways = Network.from_wntr(network.to_wntr()), Network.from_inp(tmp_path / "written.inp"), Network.from_wntr(model)
    assert [float(simulate(each).energy) for each in ways] == pytest.approx([144.2] * 3, abs=0.05)


def test_a_falling_volume_curve_is_refused():
    model = town()
    model.add_curve("shape", "VOLUME", [(0, 700), (9, 100)])
    model.get_node("T").vol_curve_name = "shape"
    with pytest.raises(InputError, match="curve shape, which tank T uses"):
        Network.from_wntr(model)
