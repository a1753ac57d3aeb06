"""Each study's answers, put back into EPANET."""

import itertools
import json
import re
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from helpers.operated_town import LEVELS, TOWN
from helpers.support import CLEAN, LOOP, column, epyt, overstrained, read, write

from experiments.through_time import epanet_run
from pignn_lightning import HydraulicWarning, InputError, Network, criticality, design, fireflow
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.editing import with_diameters
from pignn_lightning.formats.inp.engine import converged_answer, open_engine
from pignn_lightning.studies.planning import design_search

LIMIT = 20 * 0.3048 / 0.4333
STILL = TOWN.replace("Duration 30", "Duration 0").replace(" day\n", "\n")  # with a pump, a PRV and tanks
CATALOGUE = [(0.08, 20), (0.1, 27), (0.15, 41), (0.2, 60), (0.3, 110)]


@contextmanager
def engine_at(path, network, demands):
    with open_engine(path) as engine:
        engine.hold_demands()
        for node, demand in enumerate(demands / network.units.flow, start=1):
            en.setbasedemand(engine.handle, node, 1, demand)
        yield engine


def pressures_of(engine, network):
    return (engine.converge().heads * network.units.length - network.elevations)[: network.junction_count]


@pytest.mark.parametrize("name", ["town", "Net3", "L-TOWN", "ky4"])
@overstrained
def test_fire_flows_just_keep_the_limit(tmp_path, name):
    path = write(tmp_path, STILL) if name == "town" else epyt(name)
    network = Network.from_inp(path)
    frame = fireflow(network, time=0, required_flow=0.04)
    demands = network.demands
    frame = frame[~frame.already_low & np.isfinite(frame.available_flow)]
    with engine_at(path, network, demands) as engine:
        guarded = (demands > 0) & (pressures_of(engine, network) >= LIMIT)

        def margins(node, flow):
            en.setbasedemand(engine.handle, node + 1, 1, (demands[node] + flow) / network.units.flow)
            pressures = pressures_of(engine, network)
            en.setbasedemand(engine.handle, node + 1, 1, demands[node] / network.units.flow)
            return np.where(guarded | (np.arange(len(demands)) == node), pressures - LIMIT, np.inf)

        for node, row in frame.sample(min(len(frame), 30), random_state=0).iterrows():
            at = margins(node, row.available_flow)
            assert at.min() > -2e-3 and margins(node, 1.003 * row.available_flow).min() < 0
            assert at[network.node_names.index(row.limiting_junction)] < at.min() + 0.02
            required = margins(node, 0.04)
            assert row.passes == (required.min() >= 0)
            assert row.pressure_left == pytest.approx(required[node] + LIMIT, abs=5e-3, rel=1e-3)


def test_a_junction_already_under_the_limit_limits_no_other(tmp_path):
    frame = fireflow(read(tmp_path, LOOP.replace("C 15 8", "C 70 8")))
    assert frame.already_low.tolist() == [False, False, True] and frame.attrs["already_low"] == ["C"]
    assert frame.available_flow[2] == 0 and (frame.available_flow[:2] > 0.1).all()


def test_a_flow_control_valve_limits_a_fire(tmp_path):
    frame = fireflow(read(tmp_path, LOOP + "[JUNCTIONS]\nD 0 2\n[VALVES]\nV A D 200 FCV 12\n"), junctions=["D"])
    assert frame.available_flow[0] == pytest.approx(0.010, rel=2e-3)


def test_fire_flow_under_pressure_dependent_demand_is_what_arrives(tmp_path):
    text = "[JUNCTIONS]\nA 0 {}\n[RESERVOIRS]\nR 50\n[PIPES]\np R A 900 150 100\n[OPTIONS]\nUnits LPS\n"
    network = read(tmp_path, text.format(0))
    fixed, driven = (
        fireflow(each, required_flow=0.025) for each in (network, network.with_pressure_demand(required=45))
    )
    for name in ("available_flow", "pressure_left"):
        assert driven[name][0] == pytest.approx(fixed[name][0], rel=2e-3)


def test_the_default_time_is_the_peak_with_the_tanks_as_they_are_then(tmp_path):
    frame = fireflow(read(tmp_path, TOWN + LEVELS))
    theirs = epanet_run(tmp_path / "network.inp")
    assert frame.attrs["time_s"] == 9 * 3600
    np.testing.assert_allclose(frame.static_pressure, theirs.pressures[9, :4], atol=1e-3)


@pytest.mark.parametrize("name", ["town", "Net3", "Hanoi"])
def test_criticality_at_one_time(tmp_path, name):
    path = write(tmp_path, STILL + "[EMITTERS]\nC 0.3\n") if name == "town" else epyt(name)
    network = Network.from_inp(path)
    limit = {"town": 33, "Net3": 25, "Hanoi": 0.5}[name]
    frame = criticality(network, service_pressure=limit, time=0)
    wanted = network.demands
    assert frame.converged.all() and frame.demand_lost.round(9).is_monotonic_decreasing and frame.demand_lost[0] > 0
    with open_engine(path) as engine:
        en.setdemandmodel(engine.handle, en.PDA, 0, limit / network.units.pressure, 0.5)

        def outcome():
            pressures = pressures_of(engine, network)
            return pressures, (engine.node_values(en.DEMANDFLOW)[: len(wanted)] * network.units.flow).clip(0)

        static, usual = outcome()
        for row in frame[~frame["pipe"].isin([network.link_names[k] for k in network.controlled_links])].itertuples():
            link = network.link_names.index(row.pipe) + 1
            en.setlinkvalue(engine.handle, link, en.INITSTATUS, en.CLOSED)
            pressures, got = outcome()
            en.setlinkvalue(engine.handle, link, en.INITSTATUS, en.OPEN)
            assert row.demand_lost == pytest.approx((usual - got).sum(), abs=1e-4 * wanted.sum())
            harmed = np.isin(network.junction_names, row.cut_off_junctions + row.low_pressure_junctions)
            assert (harmed & (static >= limit) == (wanted > 0) & (static >= limit) & (pressures < limit)).all()
            assert (got[np.isin(network.junction_names, row.cut_off_junctions)] < 1e-6).all()


def test_criticality_through_time(tmp_path):
    text = (
        TOWN
        + LEVELS
        + "[JUNCTIONS]\nE 0 2 day\n[PIPES]\np8 D E 50 80 100\n[OPTIONS]\nDemand Model PDA\nRequired Pressure 30\n"
    )
    network = read(tmp_path, text)
    frame = criticality(network, from_time=7200, service_pressure=25).set_index("pipe")
    assert frame.cut_off_junctions["p8"] == ["E"]

    def delivered(extra):
        with open_engine(write(tmp_path, text + extra)) as engine:
            times, rates = np.array([(time, engine.node_values(en.DEMAND)[:5].sum()) for time, _ in engine.steps()]).T
        return np.diff(times.clip(min=7200)) @ rates[:-1] / 1000

    for pipe in ("p1", "p4", "p8"):
        expected = delivered("") - delivered(f"[CONTROLS]\nLINK {pipe} CLOSED AT TIME 2\n")
        assert frame.volume_lost[pipe] == pytest.approx(expected, rel=1e-3, abs=0.05)
    assert frame.volume_lost["p1"] > 10


def test_design_finds_the_cheapest_of_all_that_epanet_accepts(tmp_path):
    path = write(tmp_path, STILL)
    network = Network.from_inp(path)
    pipes = ["p4", "p1", "p3"]
    cases = np.array([[0, 12, 9, 6], [0, 6, 45, 9]]) * 1e-3
    limits = {"service_pressure": 27, "maximum_pressures": {"A": 48}, "maximum_velocity": 1.6}
    frame = design(network, CATALOGUE, pipes=pipes, demands=cases, **limits)
    links = [3, 0, 2]
    feasible = dict.fromkeys(itertools.product(CATALOGUE, repeat=3), True)
    for case in cases:
        with engine_at(path, network, case) as engine:
            for choice in feasible:
                for link, (diameter, _) in zip(links, choice, strict=True):
                    en.setlinkvalue(engine.handle, link + 1, en.DIAMETER, 1000 * diameter)
                pressures = pressures_of(engine, network)
                speeds = engine.link_values(en.VELOCITY)[links]
                feasible[choice] &= pressures.min() >= 27 and pressures[0] <= 48 and speeds.max() <= 1.6
    costs = {choice: np.array(choice)[:, 1] @ network.lengths[links] for choice in feasible if feasible[choice]}
    assert 0 < len(costs) < 100
    assert frame.diameter.tolist() == [size for size, _ in min(costs, key=costs.get)]
    assert frame.attrs["feasible"] and frame.attrs["cost"] == min(costs.values())


def test_ctrl_c_keeps_the_best_so_far_and_a_seed_repeats(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(design_search, "_anneal", interrupt)
    sizes = np.array([12, 16, 20, 24, 30, 40])
    catalogue = dict(zip(sizes * 0.0254, 1.1 * sizes**1.5, strict=True))
    network = Network.from_inp("Hanoi")
    first, second = (design(network, catalogue, service_pressure=0, seconds=600, seed=3) for _ in range(2))
    assert first.equals(second) and first.attrs["interrupted"] and 6.08e6 < first.attrs["cost"] < 6.6e6


def test_nothing_feasible_is_said_plainly(pignn, tmp_path):
    with pytest.warns(HydraulicWarning, match="No design"):
        assert not design(Network.from_inp(CLEAN), CATALOGUE, service_pressure=66, seconds=0.1).attrs["feasible"]
    options = "--service-pressure", 66, "--seconds", 0.1
    printed = pignn(CLEAN, *options, command="design", status=3, catalogue="d,cost\n100,20\n300,90\n")
    assert "No feasible design" in printed and "junction C" in printed and not (tmp_path / "out/design.inp").exists()


def test_the_design_command_changes_only_diameters(pignn, tmp_path):
    text = (
        LOOP.replace("P3 B C 400 150", '"P 3"\tB C  400   150.0')
        .replace("Open\n", "Open ;old: 150\n")
        .replace("\n", "\r\n")
    )
    (tmp_path / "town.inp").write_bytes(text.encode("utf-16"))
    tables = {
        "catalogue": "Diameter (inch),cost\n4,27\n6,41\n8,60\n12,110\n",
        "maximum_pressures": "Junction,Max (m)\nA,66\n",
    }
    pignn(tmp_path / "town.inp", "--service-pressure", 50, command="design", **tables)
    old, new = (
        re.split(r"(\s+)", path.read_bytes().decode("utf-16"))
        for path in (tmp_path / "town.inp", tmp_path / "out/design.inp")
    )
    chosen = column(tmp_path / "out/design.csv", "diameter")
    assert [float(b) for a, b in zip(old, new, strict=True) if a != b] == chosen and set(chosen) <= {
        101.6,
        152.4,
        203.2,
    }
    pressures = converged_answer(tmp_path / "out/design.inp").pressures[:3]
    assert pressures.min() >= 50 and pressures[0] <= 66


def test_a_pipe_without_a_diameter_gets_one(tmp_path):
    path = write(tmp_path, LOOP + "[PIPES]\nP5 A B\nP6 A B 70 ;short\n")
    before = Network.from_inp(path)
    path.write_bytes(with_diameters(path, None, {"P5": (before.lengths[4], 125), "P6": (70, 175)}))
    after = Network.from_inp(path)
    np.testing.assert_allclose(after.diameters[4:], [0.125, 0.175])
    np.testing.assert_allclose(after.lengths, before.lengths)


@overstrained
def test_the_commands_use_the_files_units(pignn, tmp_path):
    network = Network.from_inp("Net1")
    printed = pignn("Net1", "--required-flow", 2500, "--service-pressure", 30, command="fireflow")
    expected = fireflow(network, service_pressure=1.5 * LIMIT, required_flow=2500 * network.units.flow)
    found = pd.read_csv(tmp_path / "out/fireflow.csv")
    np.testing.assert_allclose(found.available_flow * network.units.flow, expected.available_flow, rtol=1e-6)
    assert f"{(~expected.passes).sum()} of 9 junctions cannot give 2,500 GPM" in printed and not expected.passes.all()
    pignn("Net1", "--from-time", 2, "--pipes", "10", "110", command="criticality")
    expected = criticality(network, pipes=["10", "110"], from_time=7200).volume_lost / 0.3048**3
    assert (
        column(tmp_path / "out/criticality.csv", "volume_lost") == pytest.approx(expected.tolist()) and expected[0] > 0
    )
    assert not (tmp_path / "out/fireflow.csv").exists()  # The folder holds one whole run.
    assert json.loads((tmp_path / "out/run.json").read_text())["files"] == ["criticality.csv", "report.html"]


@pytest.mark.parametrize("command", ["fireflow", "criticality"])
def test_a_report_stands_alone_and_keeps_text_as_text(pignn, tmp_path, command):
    pignn(write(tmp_path, re.sub(r"\b(P3|B)\b", "=</script><b>", LOOP), "<i>.inp"), command=command, drawn=True)
    page = (tmp_path / "out/report.html").read_text()
    assert "=</script>" not in page and "<i>.inp" not in page and "&lt;i&gt;" in page
    assert not re.search("src=|https?:", re.sub("<script>.*?</script>", "", page, flags=re.DOTALL))
    assert "\n'=</script>" in (tmp_path / f"out/{command}.csv").read_text()


@pytest.mark.parametrize(
    ("study", "options", "cause"),
    [
        (fireflow, {"junctions": ["T"]}, "'T', which is not a junction"),
        (fireflow, {"junctions": []}, "no junction"),
        (fireflow, {"service_pressure": np.nan}, "service pressure"),
        (fireflow, {"time": -1}, "time"),
        (criticality, {"pipes": ["U"]}, "U is a pump"),
        (criticality, {"time": 0, "from_time": 0}, "either"),
        (criticality, {"from_time": 1e6}, "ends after"),
        (design, {"catalogue": [[0.1, -1]]}, "catalogue"),
        (design, {"catalogue": CATALOGUE, "maximum_pressures": [1, 2]}, "maximum pressures"),
    ],
)
def test_bad_inputs_are_refused(tmp_path, study, options, cause):
    with pytest.raises(InputError, match=cause):
        study(read(tmp_path, TOWN), **options)
