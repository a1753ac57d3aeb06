"""Writing fitted values into the user's file."""

import math
from dataclasses import replace

import pytest

from pignn_lightning.errors import InputError
from pignn_lightning.formats.inp.changes import Changes
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.formats.inp.writing import write_calibrated

BEFORE = """[TITLE]
Café ; P1 100
[JUNCTIONS]
 A\t12\t14\t; the school
 "B b" 9 22 day
 C 15 8
 D 10
 É 11 0
[RESERVOIRS]
 Lake 80
[TANKS]
 T 60 4 1 6 15
[PIPES]
 P1  Lake  A  600  300  125  0  Open ;main
 P2 A "B b" 850 200 110 Open
 P3 "B b" C 400 150 130
 P4 A C 700 150 120 Open
 P5 C T 500 150
 P6 D É 500 150 100 0 Open
 P7 A É 500 150 100.00
[VALVES]
 V1 C D 100 TCV 0
 V2 A D 100 TCV 5 0
 V3 É C 100 TCV 5
[DEMANDS]
 C 5 day ;homes
 C 2
[STATUS]
 P6 Open
 V2 7
[PATTERNS]
 1 1 1.2
 day 0.5 1.5
[OPTIONS]
 Units LPS
[END]
"""
AFTER = """[TITLE]
Café ; P1 100
[JUNCTIONS]
 A\t12\t21 new1\t; the school
 "B b" 9 22 new2
 C 15 4 new1
 D 10
 É 11 0
[RESERVOIRS]
 Lake 80
[TANKS]
 T 60 5.5 1 6 15
[PIPES]
 P1  Lake  A  600  300  98.76543  0  Open ;main
 P2 A "B b" 850 200 110 40 Open
 P3 "B b" C 400 150 130 0 Closed
 P4 A C 700 150 90 Closed
 P5 C T 500 150 95
 P6 D É 500 150 100 0 Open
 P7 A É 500 150 100.00
[VALVES]
 V1 C D 100 TCV 300
 V2 A D 100 TCV 60 0
 V3 É C 100 TCV 5
[DEMANDS]
 C 2.5 new2 ;homes
 C 1 new1
[STATUS]
 P6 Closed
 V2 60
 V3 Closed
[PATTERNS]
 1 1 1.2
 day 0.5 1.5
 new1 1 2 3 4 5 6
 new1 7
 new2 0.25
[OPTIONS]
 Units LPS
[END]
"""
PATTERNS = {"1": "new1", "day": "new2"}
CHANGES = Changes(
    roughness={"P1": 98.7654321, "P4": 90, "P5": 95, "P7": 100},
    minor_losses={"P2": 40},
    valve_settings={"V1": 300, "V2": 60},
    closed=("P3", "P4", "P6", "V3"),
    tank_levels={"T": 5.5},
    demand_factors={"A": 1.5, "C": 0.5, "D": 2, "É": 2},
    patterns={"new1": (1, 2, 3, 4, 5, 6, 7), "new2": (0.25,)},
    demand_patterns=dict.fromkeys(["A", "B b", "C"], PATTERNS),
)


def written(folder, content, changes):
    source = folder / "before.inp"
    target = folder / "after.inp"
    source.write_bytes(content)
    write_calibrated(read_inp(source), source, None, changes, target)
    return target.read_bytes()


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("cp1252", "\r\n"), ("utf-16", "\r")]
)
def test_only_the_fitted_values_change(tmp_path, encoding, newline):
    before, after = (text.replace("\n", newline).encode(encoding) for text in (BEFORE, AFTER))
    assert written(tmp_path, before, CHANGES) == after
    assert written(tmp_path, before, Changes()) == before


def test_sections_are_added_and_values_are_in_the_files_units(tmp_path):
    before = (
        "[JUNCTIONS]\nA 0 100\nB 0\n[RESERVOIRS]\nR 200\n[TANKS]\nT 150 10 0 20 50\n[PIPES]\nP R A 900 12 0.5\n"
        "Q B T 900 12 0.5\n[VALVES]\nV A B 8 TCV 0\n[OPTIONS]\nUnits GPM\nHeadloss D-W"
    )
    changes = Changes(
        roughness={"P": 0.0003048 * 2.5},
        closed=("V",),
        tank_levels={"T": 0.3048 * 20},
        patterns={"new": (0.5, 1.5)},
        demand_patterns={"A": {None: "new"}},
    )
    after = before.replace("A 0 100", "A 0 100 new").replace("A 900 12 0.5", "A 900 12 2.5").replace("150 10", "150 20")
    assert written(tmp_path, before.encode(), changes).decode() == (
        f"{after}\n\n[STATUS]\n V Closed\n\n[PATTERNS]\n new 0.5 1.5\n"
    )


def test_a_new_level_may_set_off_a_control(tmp_path):
    before = BEFORE.replace("[END]", "[CONTROLS]\nLINK P5 CLOSED IF NODE T ABOVE 5")
    assert (
        written(tmp_path, before.encode(), Changes(tank_levels={"T": 5.5})) == before.replace("60 4", "60 5.5").encode()
    )


def test_a_control_may_still_undo_a_status_at_a_new_level(tmp_path):
    before = BEFORE.replace("[END]", "[STATUS]\nP5 Closed\n[CONTROLS]\nLINK P5 OPEN IF NODE T BELOW 5")
    assert written(tmp_path, before.encode(), Changes(tank_levels={"T": 3})) == before.replace("60 4", "60 3").encode()


def test_a_copy_that_reads_back_differently_is_refused(tmp_path):
    with pytest.raises(InputError, match="roughness read back differently"):
        written(tmp_path, BEFORE.encode(), replace(CHANGES, roughness={"V1": math.pi}))
