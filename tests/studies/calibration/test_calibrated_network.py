"""What `calibrate` puts into the network beside roughness. EPANET gives the truths, and runs the written files."""

import numpy as np
import pandas as pd
import pytest
from helpers.calibration_records import DAY, ONCE, rows_of
from helpers.support import write

from experiments.truth import true_run
from pignn_lightning import Network, calibrate
from pignn_lightning.formats.inp.writing import write_calibrated

PATTERN = " ".join(f"{each:.3f}" for each in 1 - 0.6 * np.cos(np.arange(24) * np.pi / 12))
#: In US units. A PRV feeds the low zone, which a boundary valve parts from the high one. The clock starts at 6:00.
TOWN = f"""[JUNCTIONS]
H1 150 40
H2 160 60
H3 150 50
In 140 0
Out 140 0
L1 110 60
L2 100 70
L3 105 50
[RESERVOIRS]
R 330
[PIPES]
Main R H1 2000 8 120
A H1 H2 1500 6 120
B H2 H3 1500 6 120
C H1 In 500 6 120
D Out L1 1500 6 120
E L1 L2 2000 4 120
F L2 L3 1500 4 120
[VALVES]
PRV In Out 6 PRV 50
BV H3 L3 4 TCV 0
[STATUS]
BV Closed
[PATTERNS]
1 {PATTERN}
[TIMES]
Start ClockTime 6 AM
[OPTIONS]
Units GPM
"""
LOGGERS = ["H1", "H2", "H3", "L1", "L2", "L3"]
PSI = 0.70329  # m


class Town:
    """A file, and a day or two of EPANET's readings of a truth that differs from it."""

    def __init__(self, folder, truth, file=TOWN, days=1):
        self.folder = folder
        self.path = write(folder, file, "file.inp")
        self.network = Network.from_inp(self.path)
        self.run = true_run(write(folder, truth, "truth.inp"), days * DAY - 3600, 3600)
        index = pd.to_timedelta(self.run.times, unit="s")
        self.heads = pd.DataFrame(self.run.heads, index, self.network.node_names)
        self.flows = pd.DataFrame(self.run.flows, index, self.network.link_names)

    def calibrated(self, loggers=LOGGERS, meters=("Main",), **more):
        noise = np.random.default_rng(0).normal(0, 0.03, self.heads[loggers].shape)
        tables = {"measured_heads": self.heads[loggers] + noise, "measured_flows": self.flows[list(meters)]}
        return calibrate(self.network, **tables, **ONCE, **more)

    def error_in_epanet(self, result):
        """Return the RMS head error of the written file alone, at every node."""
        target = self.folder / "calibrated.inp"
        write_calibrated(self.network, self.path, None, result._details.changes, target)
        return np.sqrt(np.square(true_run(target, self.run.times[-1], 3600).heads - self.run.heads).mean())


def controls(link, *settings):
    return "[CONTROLS]\n" + "".join(f"LINK {link} {value} AT CLOCKTIME {hour}\n" for hour, value in settings)


def test_a_right_file_keeps_its_set_point_its_head_and_its_valve(tmp_path):
    result = Town(tmp_path, TOWN).calibrated()
    assert set(result.parameters.parameter).isdisjoint(["head", "setting", "schedule", "loss"])


def test_a_set_point_is_told_from_the_offsets_of_the_loggers_below_it(tmp_path):
    town = Town(tmp_path, TOWN.replace("PRV 50", "PRV 47"))
    result = town.calibrated()
    setting = rows_of(result, "setting").loc["PRV"]
    assert setting.low < 47 * PSI < setting.high and result.sensors.offset.abs().max() < 0.05
    assert town.error_in_epanet(result) < 0.05


def test_limits_fix_a_set_point_and_open_no_valve_that_they_do_not_name(tmp_path):
    limits = [("setting", "PRV", 34, 34), ("head", "*"), ("loss", "*", None, 100)]
    network = Town(tmp_path, TOWN).calibrated(limits=limits, throttles=0).network
    assert network.valve_settings[0] == pytest.approx(34) and not network.operation.controls
    assert network.statuses[network.link_names.index("BV")] == 0


@pytest.mark.parametrize("file", [TOWN, TOWN + controls("PRV", (3, 52), (15, 49))], ids=["constant", "scheduled"])
def test_a_logger_at_the_outlet_gives_a_schedule_of_set_points(tmp_path, file):
    """The file's patterns have a step of two hours, which does not bind the valve's controls."""
    step = "[TIMES]\nPattern Timestep 2:00\n"
    truth = TOWN.replace("PRV 50", "PRV 42") + controls("PRV", (7, 50), (23, 42))
    town = Town(tmp_path, truth + step, file + step)
    result = town.calibrated([*LOGGERS, "Out"])
    assert town.error_in_epanet(result) < 0.1
    assert result.errors.rmse["after, alone"] < 0.1 < 2 < result.errors.rmse["before, alone"]


@pytest.mark.parametrize("loggers", [LOGGERS, [*LOGGERS, "R"]], ids=["fitted", "logged"])
def test_a_sources_head_gets_its_daily_pattern(tmp_path, loggers):
    heads = " ".join(f"{each:.4f}" for each in 0.97 + 0.03 * np.sin(np.arange(24) * np.pi / 12))
    town = Town(tmp_path, TOWN.replace("R 330", "R 330 lake") + f"[PATTERNS]\nlake {heads}\n")
    assert town.error_in_epanet(town.calibrated(loggers)) < 0.1


@pytest.mark.parametrize(("status", "state"), [("Open", "open"), ("3000", "partly open")])
def test_a_boundary_valve_that_is_open_against_the_file_is_found(tmp_path, status, state):
    town = Town(tmp_path, TOWN.replace("BV Closed", f"BV {status}"))
    result = town.calibrated(meters=["Main", "PRV"])
    applied = result.suspects[result.suspects.applied]
    assert (applied.link.tolist(), applied.state.tolist()) == (["BV"], [state])
    assert town.error_in_epanet(result) < 0.1


def test_a_metered_valve_between_two_loggers_gets_its_day(tmp_path):
    file = TOWN.replace("BV Closed", "")
    town = Town(tmp_path, file.replace("TCV 0", "TCV 1e7") + controls("BV", (8, 2000), (20, 1e7)), file)
    result = town.calibrated(meters=["Main", "BV"])
    assert town.error_in_epanet(result) < 0.1 and any("valve BV follows no constant" in note for note in result.notes)


def test_known_demands_and_statuses_become_a_typical_day(tmp_path):
    """In the truth, a junction with no demand in the file draws water, and another follows a pattern of its own."""
    truth = TOWN.replace("In 140 0", "In 140 30").replace("L2 100 70", "L2 100 90 flat") + "[PATTERNS]\nflat 1\n"
    town = Town(tmp_path, truth + controls("BV", (9, "OPEN"), (12, "CLOSED")), days=2)
    demands = pd.DataFrame(town.run.demands, town.heads.index, town.network.junction_names)
    statuses = (town.flows[["BV"]].abs() > 1e-6).astype(int)
    result = town.calibrated(demands=demands[["In", "L2"]], statuses=statuses, fit_until=DAY)
    assert town.error_in_epanet(result) < 0.05 and result.errors.rmse["unseen days, alone"] < 0.06


def test_a_metered_zone_follows_its_balance_on_a_day_that_the_fit_did_not_see(tmp_path):
    factors = " ".join(f"{1.3 * float(each):.3f}" for each in PATTERN.split())
    town = Town(tmp_path, TOWN + f"[PATTERNS]\n1 {factors}\n", days=2)
    errors = town.calibrated(fit_until=DAY).errors.rmse
    assert errors["unseen days"] < 0.06 and errors["unseen days, alone"] > 1


def test_local_errors_leave_the_pipes_that_no_reading_shows(tmp_path):
    """Of twelve like branches, eight are logged. Each of those has a wrong diameter and a wrong demand of its own."""
    rng = np.random.default_rng(3)

    def star(diameters, demands):
        junctions = "".join(f"J{i} 10 {each:.3f}\n" for i, each in enumerate(demands))
        pipes = "".join(f"P{i} R J{i} 900 {each:.1f} 100\n" for i, each in enumerate(diameters))
        rest = f"[PATTERNS]\n1 {PATTERN}\n[OPTIONS]\nUnits LPS\n"
        return f"[JUNCTIONS]\n{junctions}[RESERVOIRS]\nR 90\n[PIPES]\n{pipes}{rest}"

    diameters = np.append(100 * np.exp(np.tile([-0.3, 0.15], 4)), np.full(4, 100))
    town = Town(tmp_path, star(diameters, 3 * np.exp(rng.normal(0, 0.8, 12))), star(np.full(12, 100), np.full(12, 3)))
    result = town.calibrated([f"J{i}" for i in range(8)], [f"P{i}" for i in range(8)], throttles=0, total_spread=0)
    assert any("single pipes and demands" in note for note in result.notes)
    assert result.network.roughness[8:] == pytest.approx(100, rel=1e-3) and result.errors.rmse["after, alone"] < 0.3
