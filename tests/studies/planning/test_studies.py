"""The studies on networks with controls, tanks and pressure-dependent demand."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import wntr
from helpers.support import FAULTS, LOOP, column, epyt, read, table, write

from experiments.common import start
from experiments.replay import replay
from experiments.replaying.checks import AGREES, STUDIES, UNEXPLAINED, verdicts
from experiments.replaying.epanet import replaying
from experiments.through_time import epanet_run
from pignn_lightning import ConvergenceWarning, HydraulicWarning, InputError, Network, criticality, design, fireflow
from pignn_lightning.commands import design as design_command
from pignn_lightning.formats.inp import editing
from pignn_lightning.formats.inp.engine import converged_answer
from pignn_lightning.network.elements import Leak
from pignn_lightning.network.units import PSI
from pignn_lightning.studies.planning import design_search, least_cost
from pignn_lightning.studies.planning.segments import segments_of
from pignn_lightning.studies.planning.settings import AnnealingSettings, DesignSettings, RelaxationSettings

CASES = FAULTS / "studies"
FIRE_PUMP = (CASES / "fire-pump.inp").read_text().replace("[END]", "")
DRAINS = CASES / "design-drains-tank.inp"
SIZES = [(0.08, 20), (0.1, 28), (0.15, 45), (0.2, 70), (0.25, 100)]
#: A pump or a main of its own feeds each of A and C, and a valve feeds D.
TWO_FEEDS = """[JUNCTIONS]\nA 0 4\nB 0 3\nC 0 2\nD 0 1\n[RESERVOIRS]\nR 0\nW 45\n[PUMPS]\nU R A HEAD c
[CURVES]\nc 10 45\n[PIPES]\nab A B 200 150 100\nbc B C 200 150 100\nwc W C 200 150 100
[VALVES]\nV B D 100 PRV 30 0\n[TIMES]\nDuration 6\n[OPTIONS]\nUnits LPS\n"""


def litres(frame):
    return dict(zip(frame.junction, 1000 * frame.available_flow, strict=True))


@pytest.mark.parametrize(
    ("name", "limit", "right"),
    [
        ("fire-pump", 14, {"C": 90.7}),
        ("fire-pda", 20 * PSI, {"A": 6.4, "B": 3.8}),
        ("peak-pump-pattern", 14, {"C": 41}),
    ],
)
def test_known_fire_flows(name, limit, right):
    frame = fireflow(Network.from_inp(CASES / f"{name}.inp"), junctions=right, service_pressure=limit)
    assert litres(frame) == pytest.approx(right, abs=0.11)


def test_a_control_that_closes_a_feed_ends_the_fire_flow():
    network = Network.from_inp(path := CASES / "feed-closes.inp")
    (row,) = fireflow(network, junctions=["B"], required_flow=0.04).itertuples()
    with replaying(path, network, []) as epanet:
        at, above = (epanet.with_fire(0, 1, share * row.available_flow) for share in (1, 1.003))
    assert at[0] == pytest.approx(30, abs=0.1) and above[0] < 0
    assert not row.passes and row.pressure_left == pytest.approx(-433, abs=1)


@pytest.mark.parametrize(("trigger", "helps"), [(5, False), (17.5, True), (25, True)])
def test_a_fire_pump_counts_only_if_every_smaller_fire_passes(tmp_path, trigger, helps):
    """C is 3 m above B, so a pump that starts with B at 5 m comes too late, although larger fires pass again."""
    network = read(tmp_path, FIRE_PUMP.replace("BELOW 25", f"BELOW {trigger + 0.5}"))
    (row,) = fireflow(network, junctions=["C"], service_pressure=14, required_flow=0.05).itertuples()
    assert row.pressure_left > 14 and row.passes == helps
    assert 1000 * row.available_flow == pytest.approx(90.7 if helps else 10.1, abs=0.11)


def test_a_fire_pump_that_hunts_is_flagged(tmp_path):
    network = read(tmp_path, FIRE_PUMP + "LINK fire CLOSED IF NODE B ABOVE 50\n")
    with pytest.warns(ConvergenceWarning, match="keep switching"):
        frame = fireflow(network, junctions=["C"], service_pressure=14)
    assert frame.lower_bound[0] and 0 < frame.available_flow[0] < 0.0101


def test_a_pump_past_its_curve_is_flagged(pignn, tmp_path):
    network = Network.from_inp(path := CASES / "fire-past-curve.inp")
    with pytest.warns(HydraulicWarning, match="Pump U runs past"):
        assert fireflow(network).past_curve.all()
    assert not fireflow(network, service_pressure=52).past_curve.any()  # the curve ends at 50 m
    assert "warning: Pump U runs past" in pignn(path, command="fireflow", drawn=True)
    assert pd.read_csv(tmp_path / "out/fireflow.csv").past_curve.all()
    assert "Pump U runs past" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize("feed", ["[PIPES]\nP5 A D 10 100 100 0 CLOSED", "[VALVES]\nV A D 100 FCV 1"])
def test_a_zone_that_cannot_get_its_whole_demand_stops_no_fire_study(tmp_path, feed):
    text = LOOP + f"[JUNCTIONS]\nD 0 2\n{feed}\n[OPTIONS]\nDemand Model PDA\nRequired Pressure 10\n"
    frame = fireflow(read(tmp_path, text)).set_index("junction")
    assert frame.already_low.to_dict() == {"A": False, "B": False, "C": False, "D": True}
    plain = fireflow(read(tmp_path, LOOP)).available_flow.to_numpy()
    np.testing.assert_allclose(frame.available_flow[:3], plain, atol=1.5e-3)


def test_a_leak_counts_only_while_it_is_open(tmp_path):
    sound = read(tmp_path, LOOP + "[TIMES]\nDuration 4\n")
    leaking = replace(sound, leaks=(Leak(1, 0.005, start=3600, end=7200),))
    before, during, after = (fireflow(leaking, time=time).static_pressure for time in (0, 3600, 7200))
    np.testing.assert_allclose([before, after], [fireflow(sound).static_pressure] * 2, atol=1e-3)
    assert (during < before - 0.1).all()


def test_a_standby_pump_starts_at_one_time_as_it_does_through_time(tmp_path):
    network = read(tmp_path, FIRE_PUMP.replace("Duration 0", "Duration 1"))
    now, later = (
        criticality(network, links=["duty", "p2"], **when).set_index("link") for when in ({"time": 0}, {"from_time": 0})
    )
    assert now.demand_lost.to_dict() == pytest.approx({"p2": 0.005, "duty": 0}, abs=1e-7)
    np.testing.assert_allclose(later.volume_lost, 3600 * now.demand_lost, atol=1e-3)
    assert now.kind.to_dict() == {"p2": "pipe", "duty": "pump"}


def test_no_control_opens_a_link_that_has_failed(tmp_path):
    network = read(tmp_path, FIRE_PUMP + "LINK p2 OPEN IF NODE C BELOW 10\n")
    assert criticality(network, pipes=["p2"]).demand_lost[0] == pytest.approx(0.005, rel=1e-4)


def test_a_loss_between_reports_is_counted():
    """The tank's 1.3 m of 6 m across is all that B gets of 10 L/s for four hours."""
    frame = criticality(Network.from_inp(CASES / "loss-between-reports.inp"), pipes=["feed"], from_time=0)
    assert frame.volume_lost[0] == pytest.approx(144 - 1.3 * np.pi * 9, abs=0.02)


def test_an_outage_that_ends_between_reports(pignn, tmp_path):
    path = write(tmp_path, TWO_FEEDS)
    printed = pignn(path, "--links", "--from-time", "1:10", "--to-time", "1:40", command="criticality")
    rows = table(tmp_path / "out/criticality.csv")
    assert {link: row["kind"] for link, row in rows.items() if row["kind"] != "pipe"} == {"U": "pump", "V": "valve"}
    assert float(rows["V"]["volume_lost"]) == pytest.approx(1.8, rel=1e-4) and rows["V"]["cut_off_junctions"] == "D"
    assert "Valve V is the most critical" in printed and "at 01:10, and opened again on day 1 at 01:40" in printed


def test_an_inflow_with_nowhere_to_go_is_named(tmp_path):
    network = read(tmp_path, LOOP + "[JUNCTIONS]\nwell 0 -2\n[PIPES]\nP5 well A 10 100 100\n[TIMES]\nDuration 2\n")
    with pytest.warns(ConvergenceWarning, match="pipe P5 closed.*inflow at junction well"):
        criticality(network)
    for when in ({}, {"from_time": 3600}):  # a crew that shuts off its segment stops it too
        assert criticality(network, isolation_valves=[("P5", "A")], pipes=["P5"], **when).converged.all()


@pytest.mark.parametrize(("name", "count"), [("Net1", 9), ("Net3", 40), ("Net3", 150)])
def test_segments_are_those_of_wntr(name, count):
    model = wntr.network.WaterNetworkModel(str(epyt(name)))
    network = Network.from_inp(name)
    layer = wntr.network.generate_valve_layer(model, "random", count, seed=count)
    nodes, links, sizes = wntr.metrics.valve_segments(model.to_graph(), layer)
    theirs = {(frozenset(links.index[links == each]), frozenset(nodes.index[nodes == each])) for each in sizes.index}
    frame = criticality(network, isolation_valves=layer, time=0)
    assert {(frozenset(row.links), frozenset(row.nodes)) for row in frame.itertuples()} == theirs and len(theirs) > 2
    assert len(frame) == len(segments_of(network, layer.to_numpy()))


def test_a_crew_closes_a_whole_segment(pignn, reports, tmp_path):
    path = write(tmp_path, TWO_FEEDS)
    valves = "pipe,node\nab,A\nbc,C\nwc,C\n"
    printed = pignn(path, command="criticality", isolation_valves=valves)
    rows = {row["nodes"]: row for row in table(tmp_path / "out/criticality.csv").values()}
    lost = {nodes: float(row["demand_lost"]) for nodes, row in rows.items()}
    assert lost == pytest.approx({"B D": 4, "A R": 4, "C": 2, "W": 0}, abs=1e-3)
    assert (rows["B D"]["links"], rows["B D"]["valves"], rows["B D"]["rank"]) == ("ab bc V", "ab@A bc@C", "1")
    assert "with links ab, bc and V, is the most critical" in printed
    assert len(reports[0].colouring.elements) == 6  # five links, and the junction that is a segment alone


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pipes": ["ab"], "links": ["U"]}, "either pipes or links"),
        ({"to_time": 3600}, "either one time"),
        ({"from_time": 3600, "to_time": 3600}, "end after it begins"),
        ({"isolation_valves": [("ab", "C")]}, "not an end of that link"),
        ({"isolation_valves": [("ab", "X")]}, "'X', which is not a node"),
        ({"isolation_valves": ["ab"]}, "must be pairs"),
        ({"isolation_valves": pd.DataFrame({"pipe": ["ab"]})}, "columns pipe and node"),
    ],
)
def test_bad_outages_are_refused(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        criticality(read(tmp_path, TWO_FEEDS), **options)


def test_a_design_delivers_the_whole_demand(pignn, tmp_path):
    pignn(CASES / "design-pda.inp", "--catalogue", CASES / "design-pda.csv", command="design")
    assert column(tmp_path / "out/design.csv", "diameter") == [200, 150]
    assert json.loads((tmp_path / "out/run.json").read_text())["cost"] == 75_000
    pignn(
        CASES / "design-pda.inp", "--catalogue", CASES / "design-pda.csv", "--required-pressure", 35, command="design"
    )
    assert converged_answer(tmp_path / "out/design.inp").pressures[:2].min() >= 35


def test_a_design_holds_through_the_whole_duration(pignn, tmp_path):
    options = DRAINS, "--catalogue", DRAINS.with_suffix(".csv"), "--service-pressure", 20
    assert "keeps every limit" in pignn(*options, command="design")
    assert epanet_run(tmp_path / "out/design.inp").pressures[:, :5].min() >= 20
    printed = pignn(*options, "--time", 8, command="design")
    assert "warning: When design.inp is run as it stands, on day " in printed and "keeps every limit" not in printed
    assert epanet_run(tmp_path / "out/design.inp").pressures[:, :5].min() < 0
    with pytest.warns(HydraulicWarning, match="own run"):
        assert design(Network.from_inp(DRAINS), SIZES, service_pressure=20, time=8 * 3600).attrs["feasible"]


def test_a_design_through_time_is_the_cheapest_that_epanet_accepts(tmp_path):
    network = Network.from_inp(DRAINS)
    pipes = ["p1", "p2"]
    costs = []
    for choice in itertools.product(SIZES, repeat=2):
        diameters = {pipe: size for pipe, (size, _) in zip(pipes, choice, strict=True)}
        editing.write_diameters(network, DRAINS, None, diameters, path := tmp_path / "tried.inp")
        if epanet_run(path).pressures[:, :5].min() >= 20:
            costs.append(400 * choice[0][1] + 500 * choice[1][1])
    assert 0 < len(costs) < 25
    assert design(network, SIZES, pipes=pipes, service_pressure=20).attrs["cost"] == min(costs)


def test_the_search_adds_the_moments_at_which_a_design_fails(pignn, tmp_path, monkeypatch):
    """Net1 has too many designs to try them all. Ctrl-C ends the search after its first round."""
    follow = design_search._follow_through_time
    cases = []

    def once(problem, whole_run, rng):
        follow(problem, whole_run, rng)
        cases.extend(problem.cases)
        raise KeyboardInterrupt

    monkeypatch.setattr(design_search, "_follow_through_time", once)
    monkeypatch.setattr(design_search, "RELAXATION", RelaxationSettings(steps=50))
    monkeypatch.setattr(design_search, "ANNEALING", AnnealingSettings(steps=20))
    catalogue = "inch,cost\n" + "".join(f"{size},{size**1.5:.1f}\n" for size in (4, 6, 8, 10, 12, 14, 18))
    pignn("Net1", "--service-pressure", 60, "--seconds", 600, command="design", catalogue=catalogue)
    assert epanet_run(tmp_path / "out/design.inp").pressures[:, :9].min() >= 60 * PSI and len(cases) > 1
    sizes, formers, lengths = (
        np.array(column(tmp_path / "out/design.csv", name)) for name in ("diameter", "former_diameter", "length")
    )
    assert sizes**1.5 @ lengths < formers**1.5 @ lengths


def test_a_design_may_rely_on_a_control_on_pressure(tmp_path):
    """With the duty pump alone, no pipe gives C 45 m."""
    frame = design(
        read(tmp_path, FIRE_PUMP.replace("BELOW 25", "BELOW 52").replace("5 5", "5 8")), SIZES, service_pressure=45
    )
    assert frame.attrs["feasible"] and frame.attrs["lowest_pressure"] >= 45


def test_the_search_ends_early_when_the_largest_pipes_miss_a_limit(monkeypatch):
    monkeypatch.setattr(least_cost, "DESIGN", DesignSettings(infeasible_seconds=0))
    with pytest.warns(HydraulicWarning, match="even the largest pipes"):
        frame = design(Network.from_inp("Hanoi"), SIZES, seconds=1e6)
    assert not frame.attrs["feasible"] and frame.attrs["designs_tried"] == len(SIZES)


def test_the_largest_pipes_are_no_verdict_where_a_smaller_one_helps(tmp_path, monkeypatch):
    monkeypatch.setattr(least_cost, "DESIGN", DesignSettings(infeasible_seconds=0))
    text = "[JUNCTIONS]\nA 0 5\n[RESERVOIRS]\nR 50\nW 0\n[PIPES]\nin R A 500 100 100\nout A W 500 100 100\n"
    frame = design(read(tmp_path, text + "[OPTIONS]\nUnits LPS\n"), SIZES, service_pressure=40)
    assert frame.attrs["feasible"] and frame.diameter[0] > frame.diameter[1]


def test_a_file_that_fails_its_own_run_is_not_left_as_a_design(pignn, tmp_path, monkeypatch):
    monkeypatch.setattr(design_command, "design", lambda *given, **named: design(*given, **named | {"time": 8 * 3600}))
    options = "--catalogue", DRAINS.with_suffix(".csv"), "--service-pressure", 20
    assert "No feasible design" in pignn(DRAINS, *options, command="design", status=3)
    assert not (tmp_path / "out/design.inp").exists()


@pytest.mark.parametrize(
    ("old", "new"),
    [("P3 B C", "P3\fB\vC"), ("[PIPES]", '"[PIPES]"'), ("P3 B C", '"P3" "" "B" C'), ("\n", "\r"), ("\n", "\r\r\n")],
)
def test_diameters_are_written_where_they_are_read(tmp_path, old, new):
    assert old in LOOP
    (path := tmp_path / "odd.inp").write_bytes(LOOP.replace(old, new).encode() + b"\x1a")
    written = editing.write_diameters(Network.from_inp(path), path, None, {"P3": 0.123}, tmp_path / "new.inp")
    assert (tmp_path / "new.inp").read_bytes() == path.read_bytes().replace(b"400 150", b"400 123")
    assert written.diameters[2] == pytest.approx(0.123)


def test_a_file_that_reads_back_differently_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(editing, "_resized", lambda text, *_: text.replace(b"400", b"123"))
    with pytest.raises(InputError, match="pipe P3 reads back differently"):
        editing.write_diameters(read(tmp_path, LOOP), tmp_path / "network.inp", None, {"P3": 0.123}, tmp_path / "new")


def test_every_answer_on_random_towns_holds_in_epanet(tmp_path):
    """In town 135 the demand model decides whether a control acts. In 148 only a narrow range of fires fails."""
    found = [verdict for seed in (*range(10), 135, 148) for verdict in verdicts(seed, tmp_path)]
    assert not [each for each in found if each.verdict == UNEXPLAINED]
    agreed = [each.study for each in found if each.verdict == AGREES]
    assert set(agreed) == set(STUDIES) and len(agreed) > 0.9 * len(found)


def test_the_replay_notices_a_wrong_answer(tmp_path, monkeypatch):
    def generous(*given, **named):
        frame = fireflow(*given, **named)
        frame["available_flow"] *= 1.05
        return frame

    monkeypatch.setattr("experiments.replaying.checks.fireflow", generous)
    start("replay", replay, ["--quick", "--output", str(tmp_path)])
    found = json.loads((tmp_path / "replay.json").read_text())
    assert found["counts"]["fire flow"][UNEXPLAINED] == len(found["unexplained"]) > 0


def test_a_search_with_no_time_keeps_sizes_that_hold():
    network = Network.from_inp("Net1")
    frame = design(network, {size: size for size in network.diameters[network.is_pipe]}, service_pressure=70, seconds=0)
    assert frame.attrs["feasible"] and frame.attrs["cost"] <= network.diameters @ network.lengths
