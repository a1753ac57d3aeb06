"""Small networks that put each element in each of its states."""

from helpers.support import LOOP

CURVES = (
    "[CURVES]\none 20 30\nthree 0 45\nthree 20 35\nthree 40 10\n"
    "many 0 44\nmany 10 41\nmany 25 30\nmany 40 8\nloss 0 0\nloss 10 2\nloss 50 30\n"
)
CLOSED, OPEN, ACTIVE = 0, 1, 2


def line(element, far=40):
    """Reservoir, pipe, the element X from A to B, pipe, reservoir."""
    return (
        f"[JUNCTIONS]\nA 0 2\nB 0 3\n[RESERVOIRS]\nNear 60\nFar {far}\n[PIPES]\n1 Near A 500 200 120\n"
        f"2 B Far 800 200 120\n{element}\n{CURVES}[OPTIONS]\nUnits LPS\n"
    )


def pump(text, far):
    return line(f"[PUMPS]\nX A B {text}", far)


def valve(text, far=40):
    return line(f"[VALVES]\nX A B 150 {text}", far)


def tank(level, head, link="[PIPES]\nX A T 300 150 120", overflow="NO"):
    return LOOP + f"[TANKS]\nT {head - level} {level} 1 5 10 0 * {overflow}\n{link}\n{CURVES}"


CASES = {
    "one-point pump": (pump("HEAD one", 80), OPEN),
    "three-point pump": (pump("HEAD three", 80), OPEN),
    "multi-point pump": (pump("HEAD many", 80), OPEN),
    "pump beyond its curve": (pump("HEAD many", 20), OPEN),
    "constant-power pump": (pump("POWER 8", 90), OPEN),
    "one-point pump at a speed": (pump("HEAD one SPEED 1.2", 80), OPEN),
    "three-point pump at a speed": (pump("HEAD three SPEED 0.8", 80), OPEN),
    "multi-point pump at a speed": (pump("HEAD many SPEED 0.85", 80), OPEN),
    "constant-power pump at a speed": (pump("POWER 8 SPEED 0.7", 90), OPEN),
    "pump on a pattern": (pump("HEAD one PATTERN p\n[PATTERNS]\np 0.9 1", 80), OPEN),
    "pump against too much head": (pump("HEAD three", 120), CLOSED),
    "multi-point pump against too much head": (pump("HEAD many", 120), CLOSED),
    "pump switched off": (pump("HEAD one\n[STATUS]\nX Closed", 30), CLOSED),
    "pump at speed zero": (pump("HEAD one SPEED 0", 58), OPEN),  # so EPANET calls it, with no flow
    "check valve open": (line("[PIPES]\nX A B 50 150 120 0 CV"), OPEN),
    "check valve closed": (line("[PIPES]\nX A B 50 150 120 0 CV", 70), CLOSED),
    "PRV active": (valve("PRV 45 2"), ACTIVE),
    "PRV open": (valve("PRV 70 2"), OPEN),
    "PRV closed by reverse flow": (valve("PRV 80 2", 70), CLOSED),
    "PRV closed by pressure": (valve("PRV 30 2"), CLOSED),
    "PRV fixed open": (valve("PRV 45 2\n[STATUS]\nX Open", 70), OPEN),
    "PRV fixed closed": (valve("PRV 45 2\n[STATUS]\nX Closed"), CLOSED),
    "PRV with a bypass": (valve("PRV 45 2\n[PIPES]\n3 A B 900 80 100"), ACTIVE),
    "PSV active": (valve("PSV 57 2"), ACTIVE),
    "PSV open": (valve("PSV 30 2"), OPEN),
    "PSV closed by pressure": (valve("PSV 65 2"), CLOSED),
    "PSV closed by reverse flow": (valve("PSV 30 2", 70), CLOSED),
    "PSV before a dead end": (LOOP + "[JUNCTIONS]\nD 0 2\n[VALVES]\nX C D 100 PSV 20\n", OPEN),
    "FCV active": (valve("FCV 12 2"), ACTIVE),
    # EPANET's toolkit reports an FCV that cannot reach its setting as still active.
    "FCV short of its setting": (valve("FCV 500 2"), ACTIVE),
    "FCV in reverse": (valve("FCV 12 2", 70), ACTIVE),
    "FCV fixed open": (valve("FCV 12 2\n[STATUS]\nX Open"), OPEN),
    "TCV active": (valve("TCV 60 2"), ACTIVE),
    "TCV fixed open": (valve("TCV 60 2\n[STATUS]\nX Open"), OPEN),
    "TCV fixed closed": (valve("TCV 60 2\n[STATUS]\nX Closed"), CLOSED),
    "PBV active": (valve("PBV 7 0"), ACTIVE),
    "PBV in reverse": (valve("PBV 7 0", 70), ACTIVE),
    "PBV below its minor loss": (valve("PBV 0.5 40"), ACTIVE),
    "PBV fixed closed": (valve("PBV 7 0\n[STATUS]\nX Closed"), CLOSED),
    "PCV": (valve("PCV 35 4"), ACTIVE),
    "PCV on a curve": (valve("PCV 35 4 opening\n[CURVES]\nopening 20 5\nopening 60 40"), ACTIVE),
    "PCV past its curve": (valve("PCV 80 4 opening\n[CURVES]\nopening 20 5\nopening 60 40"), ACTIVE),
    "GPV": (valve("GPV loss"), OPEN),
    "GPV in reverse": (valve("GPV loss", 70), OPEN),
    "GPV closed": (valve("GPV loss\n[STATUS]\nX Closed"), CLOSED),
    "tank filling": (tank(3, 70), OPEN),
    "tank draining": (tank(3, 90), OPEN),
    "full tank takes nothing": (tank(5, 70), CLOSED),
    "full tank drains": (tank(5, 90), OPEN),
    "full tank overflows": (tank(5, 70, overflow="YES"), OPEN),
    "empty tank gives nothing": (tank(1, 90), CLOSED),
    "empty tank fills": (tank(1, 70), OPEN),
    "pump into a full tank": (tank(5, 70, "[PUMPS]\nX A T HEAD one"), CLOSED),
    "pump from an empty tank": (tank(1, 70, "[PUMPS]\nX T A POWER 4"), CLOSED),
    "control at time zero": (pump("HEAD one\n[CONTROLS]\nLINK X CLOSED AT TIME 0", 80), CLOSED),
    "control later": (pump("HEAD one\n[CONTROLS]\nLINK X CLOSED AT TIME 1", 80), OPEN),
    "control disabled": (pump("HEAD one\n[CONTROLS]\nLINK X CLOSED AT TIME 0 DISABLED", 80), OPEN),
    "control by the clock": (
        valve("PRV 70\n[CONTROLS]\nLINK X 44 AT CLOCKTIME 6 AM\n[TIMES]\nStart Clocktime 6 AM"),
        ACTIVE,
    ),
    "control by a level": (
        tank(3, 70, "[PIPES]\nX A T 300 150 120\n[CONTROLS]\nLINK X CLOSED IF NODE T ABOVE 2"),
        CLOSED,
    ),
    "control by a pressure": (pump("HEAD one\n[CONTROLS]\nLINK X CLOSED IF NODE B ABOVE 50", 80), CLOSED),
    "control by a pressure not reached": (pump("HEAD one\n[CONTROLS]\nLINK X CLOSED IF NODE B ABOVE 150", 80), OPEN),
    "rule": (pump("HEAD one\n[RULES]\nRULE 1\nIF SYSTEM TIME >= 0\nTHEN PUMP X STATUS IS CLOSED", 80), OPEN),
}
