"""The docs' tables of calibration."""

import statistics
from typing import Any

from experiments.markdown.common import number, results, source, table

_READ = {False: "pressures", True: "and telemetry"}


def _by_network(rows: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    return {name: [row for row in rows if row["network"] == name] for name in dict.fromkeys(r["network"] for r in rows)}


def _count(rows: list[dict[str, Any]], marks: list[bool]) -> str:
    return f"{sum(marks)} of {len(rows)}"


def calibration_districts() -> str:
    found = results("calibration")
    districts = {
        "Bristol": found["bristol"][0],
        "Bristol, loggers and meters only": found["bristol"][1],
        "Exning": found["exning"],
    }
    tests = ("unseen days, without offsets", "unseen days", "left-out loggers")
    rows = [
        [
            name,
            *(number(each["epanet"][when], 3) for when in ("before", "after")),
            *(number(each["errors"][test]["rmse"], 3) for test in tests),
            f"{100 * each['moved']:.0f}",
            f"{each['seconds']:.0f}",
        ]
        for name, each in districts.items()
    ]
    header = ["RMS error (m)", "the file", "`calibrated.inp` alone", "with measured inputs", "and offsets"]
    header += ["left-out loggers", "pipes moved by over a fifth (%)", "CPU time (s)"]
    exning = found["exning"]
    low, high = exning["roughness"]
    facts = (
        f"On Exning, the mean squared error with measured inputs is {number(exning['errors'][tests[0]]['mse'], 3)} m², "
        f"with {len(exning['applied'])} faulty links and every C between {low:.0f} and {high:.0f}."
    )
    return f"{table(header, rows)}\n\n{facts} {source('calibration')}"


def calibration_errors() -> str:
    rows = []
    for name, cases in _by_network(results("calibration")["truths"]).items():
        for telemetry, label in _READ.items():
            own = [case for case in cases if case["telemetry"] == telemetry]
            falls = [case["before"] / case["after"] for case in own]
            means = [number(statistics.mean(case[when] for case in own)) for when in ("before", "after")]
            fall = f"{number(statistics.median(falls))} ({number(min(falls))})"
            throttled = _count(own, [bool(case["applied"] or case["moved"]) for case in own])
            rows.append([name, label, *means, fall, throttled])
    header = ["network", "read", "the file (m)", "calibrated (m)", "times lower: median (least)"]
    return table([*header, "with a false fault"], rows)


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
    found = results("calibration")
    kinds = {f"closed in {name}": cases for name, cases in _by_network(found["closures"]).items()}
    if "openings" in found:
        kinds["open in any of them, as one of four that the file has closed"] = found["openings"]
    for name, cases in kinds.items():
        ranks = [case["rank"] or 99 for case in cases]
        marks = [[rank == 1 for rank in ranks], [rank <= 3 for rank in ranks]]
        marks += [[not case["applied"] for case in cases], [not case["converged"] for case in cases]]
        rows.append([name, *(_count(cases, each) for each in marks)])
    header = ["the faulty pipe, or one in series", "is first", "is among the first three", "no fault was applied"]
    return "\n\n".join([table([*header, "did not converge"], rows), *_set_points(found.get("set_points", []))])


def _set_points(cases: list[dict[str, Any]]) -> list[str]:
    if not cases:
        return []
    points = [case["set_point"] for case in cases]
    before, after = (number(statistics.mean(each[when] for each in points)) for when in ("before", "after"))
    heads = number(statistics.mean(case["after"] for case in cases))
    held = _count(points, [each["held"] for each in points])
    return [
        f"With one of L-TOWN's PRVs set 1 to 5 m wrong, its mean error falls from {before} to {after} m, and its "
        f"interval holds the truth in {held} cases. The head error is then {heads} m."
    ]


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
