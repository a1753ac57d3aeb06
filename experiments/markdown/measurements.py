"""The README's table of the work with measurements."""

from statistics import fmean

from experiments.markdown.common import number, results, table
from experiments.markdown.leaks import counted_holes


def headline_measurements() -> str:
    rows = [_calibration(), _estimation(), _leaks(), *_sensors()]
    commands = "`make calibration estimation leaks sensors`"
    source = f"From {commands}, on {results('sensors')['hardware']}."
    return f"{table(['tool', 'measure', 'ours', 'beside'], rows)}\n\n{source}"


def _calibration() -> list[str]:
    errors = results("calibration")["exning"]["errors"]
    tests = "unseen days", "unseen days, without offsets", "unseen days, before"
    ours, plain, file = (number(errors[test]["mse"], 3) for test in tests)
    measure = "mean squared head error in a real district, on unseen days"
    beside = f"the file, {file}; **a course's published fit without offsets, 0.130**"
    return ["`calibrate`", measure, f"{ours} m², or {plain} without loggers' offsets", beside]


def _estimation() -> list[str]:
    seeds = [row for row in results("estimation")["samples"] if row["network"].lower() == "modena"]
    ours, file, regression = (number(fmean(row[key] for row in seeds), 3) for key in ("estimate", "file", "regression"))
    measure = "head error on Modena, with 5 % of pressures read, and demands that vary as it assumes"
    return ["`estimate`", measure, f"{ours} m", f"the file, {file}; linear regression, {regression}"]


def _leaks() -> list[str]:
    years = results("leaks")["years"]
    found = ["distance" in hole for year in years for hole in counted_holes(year)]
    ours = f"{sum(found)} of {len(found)}, with {fmean(year['false'] for year in years):.1f} false alarms a year"
    return ["`leaks`", "leaks over 5 m³/h found within 300 m, in our own imitation of BattLeDIM", ours, "no control"]


def _sensors() -> list[list[str]]:
    runs = {(row["group"], row["network"]): row for row in results("sensors")["rows"] if row["variant"] == "0"}
    realistic, rows = next(row for row in results("sensors")["pressurised"] if row["network"] == "modena"), []
    for tool, measure, run in (
        ("`task=sensors`", "head error on Modena, with a hidden leak and a closed pipe", runs["main", "modena"]),
        ("", f"in the {100 * realistic['share']:.0f} % of such samples with no negative pressure", realistic),
        ("", "on Net3, without faults", runs["no_faults", "net3"]),
    ):
        errors = run["mae_m"]
        ours, untrained, gaussian = (number(errors[key], 3) for key in ("model", "untrained", "gaussian"))
        beside = f"**`estimate`, {gaussian}**" if errors["gaussian"] < errors["model"] else f"`estimate`, {gaussian}"
        rows.append([tool, measure, f"{ours} m", f"untrained, {untrained}; {beside}"])
    return rows
