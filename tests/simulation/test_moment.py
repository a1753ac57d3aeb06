"""Steady states at a moment of a run, with controls on pressure, against `simulate` and EPANET."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers.operated_town import LEVELS, TOWN
from helpers.support import LOOP, read, write

from experiments.through_time import epanet_run
from pignn_lightning import simulate
from pignn_lightning.hydraulics.pressure_controls import solve_controlled
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.elements import Leak
from pignn_lightning.simulation.moment import Moment

ON_PRESSURE = "[CONTROLS]\nLINK U CLOSED IF NODE B ABOVE 40.5\nLINK U 1.05 IF NODE B BELOW 36\n"
STANDBY = TOWN.replace("Duration 30", "Duration 0") + "[STATUS]\nU Closed\n[CONTROLS]\nLINK U OPEN IF NODE B BELOW 30\n"


def solved(moment, out_of_service=None, **changes):
    conditions = replace(moment.conditions, **changes)
    network = moment.network
    return solve_controlled(network, conditions, lambda some, _: solve_conditions(network, some), out_of_service)[0]


def test_a_moment_solves_to_the_step_of_simulate(tmp_path):
    network = read(tmp_path, TOWN.replace("Main 44", "Main 44 tide") + ON_PRESSURE)
    network = replace(network, leaks=(Leak(2, 4e-4, start=7200, end=36000),))
    run = simulate(network)
    assert run.events.cause.str.startswith("control").sum() > 2
    for row, time in enumerate(run.times.tolist()):
        np.testing.assert_allclose(solved(Moment.at(network, time)).flows[0], run.flows[0, row], atol=1e-6)


def test_only_the_samples_that_need_it_start_the_standby_pump(tmp_path):
    moment = Moment.at(read(tmp_path, STANDBY), 0)
    demands = moment.conditions.demands.repeat(3, 1)
    demands[1:, 1] = 0.3
    out_of_service = torch.zeros(3, 9, dtype=torch.bool)
    out_of_service[2, 7] = True
    flows = solved(moment, out_of_service, demands=demands).flows
    assert flows[0, 7] == flows[2, 7] == 0 < flows[1, 7]
    theirs = epanet_run(write(tmp_path, STANDBY.replace("B 5 12", "B 5 600")))
    np.testing.assert_allclose(flows[1], theirs.flows[0], atol=1e-5)


def test_with_no_duration_a_pumps_pattern_moves_on_with_the_others(tmp_path):
    text = TOWN.replace("Duration 30", "Duration 0").replace("HEAD lift", "HEAD lift PATTERN speed") + LEVELS
    theirs = epanet_run(write(tmp_path, text + "[TIMES]\nPattern Start 9\n"))
    np.testing.assert_allclose(solved(Moment.at(read(tmp_path, text), 9 * 3600)).flows, theirs.flows, atol=1e-5)


@pytest.mark.parametrize(("threshold", "converged"), [(59, False), (1, True)])
def test_controls_that_keep_switching_are_not_converged(tmp_path, threshold, converged):
    text = LOOP + f"[CONTROLS]\nLINK P4 CLOSED IF NODE C ABOVE 60\nLINK P4 OPEN IF NODE C BELOW {threshold}\n"
    assert solved(Moment.at(read(tmp_path, text), 0)).converged.tolist() == [converged]
