"""The docs' tables of calibration."""

import statistics
from typing import Any

from experiments.markdown.common import number, results, source, table

_TESTS = {
    "the fitted day": ("before", "after", "after, without offsets"),
    "the three unseen days": ("unseen days, before", "unseen days", "unseen days, without offsets"),
    "left-out loggers, on the fitted day": ("left-out loggers, before", None, "left-out loggers"),
}
_READ = {False: "pressures", True: "and telemetry"}


def _by_network(rows: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    return {name: [row for row in rows if row["network"] == name] for name in dict.fromkeys(r["network"] for r in rows)}


def _count(rows: list[dict[str, Any]], marks: list[bool]) -> str:
    return f"{sum(marks)} of {len(rows)}"


def calibration_exning() -> str:
    found = results("calibration")["exning"]
    rows = [
        [label, *(number(found["errors"][test]["mse"], 3) if test else "-" for test in tests)]
        for label, tests in _TESTS.items()
    ]
    low, high = found["roughness"]
    facts = (
        f"Every C is between {low:.0f} and {high:.0f}. The worst left-out logger has {number(found['worst_left_out'])} "
        f"m². Links found throttled or closed: {len(found['applied'])}. With its five further fits, it takes "
        f"{found['seconds']:.0f} s of CPU time."
    )
    header = ["mean squared head error (m²)", "the file", "calibrated", "calibrated, without offsets"]
    return f"{table(header, rows)}\n\n{facts} {source('calibration')}"


def calibration_errors() -> str:
    rows = []
    for name, cases in _by_network(results("calibration")["truths"]).items():
        for telemetry, label in _READ.items():
            own = [case for case in cases if case["telemetry"] == telemetry]
            falls = [case["before"] / case["after"] for case in own]
            means = [number(statistics.mean(case[when] for case in own)) for when in ("before", "after")]
            fall = f"{number(statistics.median(falls))} ({number(min(falls))})"
            throttled = _count(own, [case["applied"] > 0 for case in own])
            rows.append([name, label, *means, fall, throttled])
    header = ["network", "read", "the file (m)", "calibrated (m)", "times lower: median (least)"]
    return table([*header, "with a false throttle"], rows)


def calibration_intervals() -> str:
    kinds = {
        "roughness": "a pipe's roughness",
        "group roughness": "a group's",
        "demand": "a junction's demand",
        "offset": "an offset",
        "determined": "any that is marked determined",
    }

    def share(cases: list[dict[str, Any]], kind: str) -> str:
        inside, count = (sum(case["held"][kind][place] for case in cases) for place in (0, 1))
        return f"{100 * inside / count:.0f} % of {count:,}"

    networks = _by_network(results("calibration")["truths"])
    rows = [[name, *(share(cases, kind) for kind in kinds)] for name, cases in networks.items()]
    return table(["90 % intervals that hold the truth", *kinds.values()], rows)


def calibration_closures() -> str:
    rows = []
    for name, cases in _by_network(results("calibration")["closures"]).items():
        ranks = [case["rank"] or 99 for case in cases]
        marks = [[rank == 1 for rank in ranks], [rank <= 3 for rank in ranks]]
        marks += [[not case["applied"] for case in cases], [not case["converged"] for case in cases]]
        rows.append([name, *(_count(cases, each) for each in marks)])
    header = ["the closed pipe, or one in series", "is first", "is among the first three", "no fault was applied"]
    return table([*header, "did not converge"], rows)


def calibration_race() -> str:
    rows = []
    for race in results("calibration")["races"]:
        ours = race["ours"]
        scipy = race["scipy"]
        ratio = number(scipy["seconds"] / ours["seconds"])
        rows.append(
            [
                race["network"],
                f"{race['parameters']:,}",
                number(race["file_error"]),
                *(f"{number(each['error'])} in {number(each['seconds'])} s" for each in (ours, scipy)),
                ratio if scipy["equal"] else f"over {ratio}: {scipy['tried']} steps do not reach our error",
            ]
        )
    header = ["network", "parameters", "the file's error (m)", "ours", "SciPy's", "times as fast"]
    return table(header, rows)


def calibration_weeks() -> str:
    rows = [
        [
            f"{each['days']} days of {each['network']}",
            f"{each['rows']:,}",
            f"{each['cpu_seconds']:.0f}",
            number(each["peak_gb"]),
            *(number(each["rmse"][when]) for when in ("before", "after", "unseen")),
        ]
        for each in results("calibration")["weeks"]
    ]
    header = [
        "the whole command",
        "rows",
        "CPU time (s)",
        "memory (GB)",
        "RMS error before (m)",
        "after",
        "unseen days",
    ]
    return table(header, rows)
