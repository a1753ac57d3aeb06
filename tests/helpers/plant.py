"""A network with a pump, a tank and a valve, for the tests of reading measurements."""

from pathlib import Path

from helpers.support import write

from pignn_lightning.commands.command_line import parse
from pignn_lightning.commands.invocation import Invocation
from pignn_lightning.commands.measured import read_record
from pignn_lightning.formats.tables.reader import TableReader

#: With no demand, the pressures at A, B and C would be 68, 71 and 65 m.
PLANT = """[JUNCTIONS]
A 112 14
B 109 22
C 115 8
D 120 3
[RESERVOIRS]
Lake 180
[TANKS]
T 172 4 1 6 15
[PIPES]
P1 Lake A 600 300 125
P2 A B 850 200 110
P3 B C 400 150 130
P4 A C 700 150 120
P5 B T 500 150 120
[PUMPS]
PU A T POWER 1
[VALVES]
V C D 100 PRV 30
[OPTIONS]
Units LPS
"""


def job_with(folder, network, *options, **tables):
    """Parse a command that is given these tables, each a path or its content."""
    for name, content in tables.items():
        path = content if isinstance(content, Path) else write(folder, content, f"{name}.csv")
        options += (f"--{name.replace('_', '-')}", path)
    return Invocation.of(parse(["calibrate", *map(str, [network, "--output", folder / "out", *options])]))


def record_with(folder, network, *options, **tables):
    """Read tables as a command does."""
    job = job_with(folder, network, *options, **tables)
    return read_record(job, TableReader(folder, sheet=job.options.sheet))


def left_out(found):
    return {(each.sensor, each.reason): each.count for each in found.left_out}
