"""A town with a pump and a tank, ways to operate it, and the comparison of its run with EPANET."""

import numpy as np
from helpers.support import write

from experiments.through_time import epanet_run
from pignn_lightning import Network, simulate

TOWN = """[JUNCTIONS]
A 0 0
B 5 12 day
C 8 9 day
D 2 6 day
[RESERVOIRS]
Well 10
Main 44
[TANKS]
T 40 3 0 6 9 0
S 38 2 0 6.5 8 0
[PIPES]
p1 A B 400 250 120
p2 B T 300 200 120
p3 B C 500 150 110
p4 C S 300 150 110
p5 Main C 2500 100 100
p6 C D 900 80 100
p7 Main B 3000 100 100
[PUMPS]
U Well A HEAD lift
[VALVES]
V B D 100 PRV 30 0
[CURVES]
lift 35 38
share 10 45
share 35 80
share 60 55
[PATTERNS]
day 0.5 0.6 1.4 1.7 1.1 0.9 1.5 0.7
tide 1 1.05 0.9
speed 1 0 0.9 1.1 0
price 1 3 2
[TIMES]
Duration 30
Pattern Timestep 3
Start ClockTime 5 AM
[OPTIONS]
Units LPS
"""
LEVELS = "[CONTROLS]\nLINK U CLOSED IF NODE T ABOVE 5\nLINK U OPEN IF NODE T BELOW 2\n"


def rule(condition, then="PIPE p3 STATUS IS CLOSED", otherwise="PIPE p3 STATUS IS OPEN", name=1):
    return f"[RULES]\nRULE {name}\nIF {condition}\nTHEN {then}\n" + f"ELSE {otherwise}\n" * bool(otherwise)


def assert_like_epanet(folder, text, run=None, sample=0):
    path = write(folder, text, "expected.inp")
    run = run or simulate(Network.from_inp(path))
    theirs = epanet_run(path)
    assert theirs.converged and run.converged[sample].all()
    assert run.times.tolist() == theirs.times
    np.testing.assert_allclose(run.tank_levels[sample], theirs.levels, atol=1e-3)
    assert np.abs(run.flows[sample].numpy() - theirs.flows).sum() < 2e-3 * np.abs(theirs.flows).sum()
    return run, theirs


EFFECTS = {
    "full and empty tanks": (TOWN, "[STATUS]\nU Closed\n"),
    "overflow": (TOWN, "", ("6 9 0", "6 9 0 * YES")),
    "volume curve": (TOWN + LEVELS, "[CURVES]\nv 0 0\nv 2 40\nv 4 260\nv 7 400\n", ("6 9 0", "6 9 0 v")),
    "head pattern": (TOWN + LEVELS, "", ("Main 44", "Main 44 tide")),
    "speed pattern": (TOWN, "", ("HEAD lift", "HEAD lift PATTERN speed")),
    "pattern start": (TOWN + LEVELS, "[TIMES]\nPattern Start 4:30\n"),
    "uneven steps": (TOWN + LEVELS, "[TIMES]\nHydraulic Timestep 0:35\nPattern Timestep 2:10\n"),
    "pressure demand": (TOWN + LEVELS, "[OPTIONS]\nDemand Model PDA\nRequired Pressure 45\n"),
    "emitter and leakage": (TOWN + LEVELS, "[EMITTERS]\nC 0.4\n[LEAKAGE]\np3 20 0.1\n"),
    "level control": (TOWN, LEVELS),
    "level control of a speed": (TOWN, "[CONTROLS]\nLINK U 0.9 IF NODE T ABOVE 4\nLINK U 1.1 IF NODE S BELOW 3\n"),
    "time control": (TOWN, "[CONTROLS]\nLINK U CLOSED AT TIME 2:20\nLINK U OPEN AT TIME 7:45\n"),
    "clock control": (TOWN, "[CONTROLS]\nLINK U CLOSED AT CLOCKTIME 6:30 AM\nLINK U OPEN AT CLOCKTIME 11 AM\n"),
    "pipe control": (TOWN + LEVELS, "[CONTROLS]\nLINK p3 CLOSED AT TIME 3.5\nLINK p3 OPEN AT TIME 9\n"),
    "valve control": (
        TOWN + LEVELS,
        "[CONTROLS]\nLINK V CLOSED AT TIME 2\nLINK V 38 AT TIME 9\nLINK V OPEN AT TIME 20\n",
    ),
    "pressure control": (TOWN, "[CONTROLS]\nLINK U CLOSED IF NODE B ABOVE 40.5\nLINK U OPEN IF NODE B BELOW 36\n"),
    "rule on a level": (TOWN + LEVELS, rule("TANK S LEVEL ABOVE 4")),
    "rule on a head": (TOWN + LEVELS, rule("TANK S HEAD >= 42.5")),
    "rule on a pressure": (TOWN + LEVELS, rule("JUNCTION B PRESSURE < 38", otherwise="")),
    "rule on a demand": (TOWN + LEVELS, rule("JUNCTION B DEMAND > 15")),
    "rule on a tank's demand": (TOWN + LEVELS, rule("TANK T DEMAND < -10", otherwise="")),
    "rule on the system's demand": (TOWN + LEVELS, rule("SYSTEM DEMAND <= 20")),
    "rule on a flow": (TOWN + LEVELS, rule("PUMP U FLOW > 5")),
    "rule on a status": (TOWN + LEVELS, rule("PUMP U STATUS IS CLOSED")),
    "rule on an active valve": (TOWN + LEVELS, rule("VALVE V STATUS IS ACTIVE\nAND SYSTEM TIME > 3", otherwise="")),
    "rule on a setting": (TOWN + LEVELS, rule("PUMP U SETTING = 1")),
    "rule on the time": (TOWN + LEVELS, rule("SYSTEM TIME = 4:10", otherwise="")),
    "rule on the clock": (TOWN + LEVELS, rule("SYSTEM CLOCKTIME >= 9 AM\nAND SYSTEM CLOCKTIME < 2:30 PM")),
    "rule on a fill time": (TOWN + LEVELS, rule("TANK T FILLTIME < 3", otherwise="")),
    "rule on a drain time": (TOWN + LEVELS, rule("TANK T DRAINTIME < 3", otherwise="")),
    "rule with AND and OR": (TOWN + LEVELS, rule("SYSTEM TIME > 12\nAND TANK S LEVEL > 9\nOR SYSTEM TIME < 20")),
    "rule with settings": (
        TOWN,
        rule("TANK T LEVEL > 4", "PUMP U SETTING IS 0.9\nAND VALVE V SETTING IS 36", "PUMP U SETTING IS 1.05"),
    ),
    "rule step": (TOWN + LEVELS + rule("TANK S LEVEL ABOVE 4"), "[TIMES]\nRule Timestep 0:25\n"),
    "rule priority": (
        TOWN + LEVELS + rule("SYSTEM TIME > 2") + rule("SYSTEM TIME > 9", "PIPE p3 STATUS IS OPEN", "", 2),
        "PRIORITY 2\n",
    ),
}


def random_operation(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    def clause():
        relation = pick("<", ">", "<=", ">=")
        return pick(
            f"TANK {pick('T', 'S')} LEVEL {relation} {rng.uniform(1, 5.5):.2f}",
            f"SYSTEM TIME {relation} {rng.integers(1, 28)}:{rng.integers(10, 60)}",
            f"SYSTEM CLOCKTIME {relation} {rng.integers(1, 12)} {pick('AM', 'PM')}",
            f"SYSTEM DEMAND {relation} {rng.uniform(15, 42):.1f}",
            f"JUNCTION C DEMAND {relation} {rng.uniform(5, 14):.1f}",
        )

    def action():
        return pick(
            f"PUMP U STATUS IS {pick('OPEN', 'CLOSED')}",
            f"PUMP U SETTING IS {rng.uniform(0.95, 1.2):.2f}",
            f"PIPE p3 STATUS IS {pick('OPEN', 'CLOSED')}",
            f"VALVE V SETTING IS {rng.uniform(20, 38):.1f}",
        )

    text = f"[TIMES]\nRule Timestep 0:{pick(6, 10, 25)}\n[CONTROLS]\n"
    for _ in range(rng.integers(1, 5)):
        what = pick("U OPEN", "U CLOSED", "U 1.1", "p3 OPEN", "p3 CLOSED", "V 25", "V CLOSED")
        when = pick(
            f"IF NODE {pick('T', 'S')} {pick('ABOVE', 'BELOW')} {rng.uniform(1, 5.5):.2f}",
            f"AT TIME {rng.uniform(0, 28):.1f}",
            f"AT CLOCKTIME {rng.integers(1, 12)}:{rng.integers(10, 60)} {pick('AM', 'PM')}",
        )
        text += f"LINK {what} {when}\n"
    for name in range(rng.integers(0, 4)):
        condition = clause() + "".join(f"\n{pick('AND', 'OR')} {clause()}" for _ in range(rng.integers(3)))
        text += rule(condition, action(), pick(action(), ""), name) + f"PRIORITY {rng.integers(3)}\n"
    return text


ENERGY = "[ENERGY]\nGlobal Price 0.2\nGlobal Pattern price\nDemand Charge 3\nPump U Efficiency share\n"
