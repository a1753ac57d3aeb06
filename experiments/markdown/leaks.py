"""The docs' tables of leaks."""

from statistics import mean, median
from typing import Any

from experiments.markdown.common import number, results, source, table, title

_LEAST = 5 / 3600  # m³/s; smaller leaks need not be found


def counted_holes(year: dict[str, Any]) -> list[dict[str, Any]]:
    return [hole for hole in year["holes"] if hole["largest"] > _LEAST]


def _share(marks: list[bool]) -> str:
    return f"{sum(marks)} of {len(marks)}"


def leaks_field() -> str:
    cases = results("leaks")["field"]
    header = ["leaking pipe", "alarms", "pipe named", "distance (m)", "alarm after (h)", "flow (m³/h)"]
    header += ["90 % set (m)", "the set holds it"]
    rows = [
        [
            *(case["pipe"], case["alarms"], case["found"], round(case["distance"]), number(case["hours"])),
            *(number(3600 * case["flow"]), f"{case['search_length']:,.0f}", "yes" if case["held"] else "no"),
        ]
        for case in cases
    ]
    return f"{table(header, rows)}\n\nThe mean distance is {mean(case['distance'] for case in cases):.0f} m."


def leaks_years() -> str:
    years = results("leaks")["years"]
    header = ["seed", "leaks over 5 m³/h found", "false alarms", "found by `pipe_at_alarm`", "false by it"]
    rows = [
        [
            *(year["seed"], _share(["distance" in hole for hole in counted_holes(year)]), year["false"]),
            *(_share([hole["at_alarm"] for hole in counted_holes(year)]), year["false_at_alarm"]),
            *(round(year["cpu_seconds"]), number(year["peak_gb"])),
        ]
        for year in years
    ]
    holes = [hole for year in years for hole in counted_holes(year)]
    found = ["distance" in hole for hole in holes]
    early = [hole["at_alarm"] for hole in holes]
    false, false_early = (f"{mean(year[name] for year in years):.1f} a year" for name in ("false", "false_at_alarm"))
    shares = [f"{_share(each)} ({100 * mean(each):.0f} %)" for each in (found, early)]
    rows.append(["all", shares[0], false, shares[1], false_early, "", ""])
    return f"{table([*header, 'CPU time (s)', 'memory (GB)'], rows)}\n\n{source('leaks')}"


def leaks_found() -> str:
    holes = [hole for year in results("leaks")["years"] for hole in counted_holes(year)]
    columns = []
    for sudden, (unit, seconds) in ((True, ("h", 3600)), (False, ("days", 86400))):
        kind = [hole for hole in holes if hole["sudden"] == sudden]
        found = [hole for hole in kind if "distance" in hole]
        errors = [hole["repair_error"] for hole in found if hole["repaired"]]
        columns.append(
            {
                "found": f"{len(found)} of {len(kind)}",
                "mean distance": f"{mean(hole['distance'] for hole in found):.0f} m",
                "the 90 % set holds the leak": _share([hole["held"] for hole in found]),
                "median length of that set": f"{median(hole['search_length'] for hole in found):,.0f} m",
                "median time to the alarm": f"{number(median(hole['delay'] for hole in found) / seconds)} {unit}",
                "median error of `start`": f"{number(median(abs(h['start_error']) for h in found) / seconds)} {unit}",
                "median error of `flow`": f"{100 * median(abs(hole['flow_ratio'] - 1) for hole in found):.0f} %",
                "repairs dated within a day": _share([each is not None and abs(each) < 86400 for each in errors]),
            }
        )
    return table(
        ["", "sudden leaks", "growing leaks"], [[name, *(each[name] for each in columns)] for name in columns[0]]
    )


def leaks_others() -> str:
    rows = []
    for row in results("leaks")["others"]:
        name = {"ctown": "C-Town"}.get(row["network"]) or title(row["network"])
        for label, sensors in (
            ("all", f"{row['loggers']} loggers, meters, levels"),
            ("loggers_alone", "loggers alone"),
        ):
            case = row[label]
            outcome = ["none", "", ""]
            if case["alarms_after"]:
                outcome = [number(case["hours"]), f"{case['distance']:,.0f}", "yes" if case["held"] else "no"]
            detectable = number(3600 * case["detectable"]) if case["detectable"] < 1e9 else "none"
            further = case["alarms_before"] + max(case["alarms_after"] - 1, 0)
            rows.append([name, sensors, number(3600 * row["flow"]), detectable, *outcome, further])
    header = ["network", "sensors", "leak (m³/h)", "median detectable (m³/h)", "alarm after (h)", "distance (m)"]
    return table([*header, "the set holds it", "other alarms"], rows)
