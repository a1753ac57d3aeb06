"""A small grid of pipes for the tests of leaks, and its readings from EPANET."""

from itertools import product

import numpy as np

from experiments.leaking.stored import tables_of
from experiments.leaking.town import run_town
from experiments.leaking.years import ERROR, Customers, with_instruments
from pignn_lightning import Network
from pignn_lightning.studies.measurements.record import Sensor

HOUR, DAY, SIDE = 3600, 86400, 6
LOGGERS = "J05", "J11", "J13", "J25", "J30", "J32", "J44", "J50", "J52", "J55", "J03"
_PATTERN = "0.4 0.3 0.5 1.3 1.5 1.2 1.1 1.0 1.3 1.6 1.2 0.6"
_TOWER = """
[TANKS]
Tower 48 2.5 0.2 5 14 0
[PIPES]
Riser Tower J55 100 150 120
[PUMPS]
Pump Source J00 HEAD duty
[CURVES]
duty {flow} 46
[CONTROLS]
LINK Pump OPEN IF NODE Tower BELOW {low}
LINK Pump CLOSED IF NODE Tower ABOVE {high}
"""


def town_file(path, tower=False, customary=False, pump_between=(2, 4), options="", works=False):
    """Pipe A23 runs along from J23 to J24, and D23 down to J33. A main feeds J00, or a pump does, beside a tower.

    The works at J33 is a large and erratic customer.
    """
    metre, millimetre, litre = (1 / 0.3048, 1 / 25.4, 15.85) if customary else (1, 1, 1)
    places = list(product(range(SIDE), repeat=2))
    lines = ["[JUNCTIONS]"]
    lines += [f"J{i}{j} {(10 + (i * j) % 5) * metre} {0.5 * litre} day" for i, j in places]
    if works:
        lines += ["[DEMANDS]", f"J33 {2.5 * litre} P-Industrial", "[PATTERNS]", "P-Industrial 1"]
    lines += ["[RESERVOIRS]", f"Source {10 if tower else 55 * metre}", "[PIPES]"]
    for i, j in places:
        size = f"{200 * metre} {(150 if 0 in (i, j) else 100) * millimetre} 120"
        lines += [f"A{i}{j} J{i}{j} J{i}{j + 1} {size}"] if j + 1 < SIDE else []
        lines += [f"D{i}{j} J{i}{j} J{i + 1}{j} {size}"] if i + 1 < SIDE else []
    if tower:
        lines.append(_TOWER.format(flow=32, low=pump_between[0], high=pump_between[1]))
    else:
        lines.append(f"Main Source J00 {300 * metre} {250 * millimetre} 120")
    lines += ["[PATTERNS]", f"day {_PATTERN}", "[TIMES]", "Duration 24", "Pattern Timestep 2:00"]
    lines += ["[OPTIONS]", f"Units {'GPM' if customary else 'LPS'}", options, "[END]"]
    path.write_text("\n".join(lines))
    return path


def readings(path, holes, days, seed=0, hot_week=np.inf, drift_from=np.inf, step=HOUR // 2):
    """The tables for `leaks` in SI units, and the holes' flows. The town's pipes and demands are not the file's."""
    network = Network.from_inp(path)
    rng = np.random.default_rng(seed)
    sensors = [Sensor.at(network, "pressure", name) for name in LOGGERS]
    sensors += [Sensor.at(network, "flow", "Pump" if network.pumps else "Main")]
    sensors += [Sensor.at(network, "level", name) for name in network.tank_names]
    customers = Customers(network, step, hot_week, rng)
    times = np.arange(0, days * DAY, step)
    record, flows = run_town(path, sensors, holes, customers, times, ERROR, rng)
    return tables_of(with_instruments(record, drift_from, rng)), flows
