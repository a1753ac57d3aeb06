"""The tables of `benchmark/solver.py` and `benchmark/compiling.py`, whose results `bench` keeps under their names."""

import statistics
from typing import Any

from experiments.markdown.common import number, results, table
from pignn_lightning.wording import joined

_SLOWEST = 3  # networks that get a row of their own


def _speed(row: dict[str, Any]) -> float:
    return row["microseconds"]["engine"] / row["microseconds"]["ours"]


def _against_engine(rows: list[dict[str, Any]]) -> str:
    header = ["network", "junctions", "engine, µs", "`solve`, µs", "times as fast", "engine's flow error", "ours"]
    lines = [
        [
            row["network"],
            f"{row['junctions']:,}",
            *(number(row["microseconds"][side]) for side in ("engine", "ours")),
            number(_speed(row)),
            *(number(row["errors"][side], 1) for side in ("engine", "ours")),
        ]
        for row in rows
    ]
    return table(header, lines)


def every_network_speed() -> str:
    found = results("bench")["every_network"]
    rows = sorted((row for row in found if row["converged"]), key=_speed)
    speeds = [_speed(row) for row in rows]
    text = (
        f"On {len(rows)} networks, `solve` is {number(speeds[0])} to {number(speeds[-1])} times as fast as the engine, "
        f"and {number(statistics.median(speeds))} times at the median."
    )
    if unsolved := [row["network"] for row in found if not row["converged"]]:
        text += f" That leaves out {' and '.join(unsolved)}, which `solve` flags as not converged."
    return f"{text} These are the networks on which it gains least:\n\n{_against_engine(rows[:_SLOWEST])}"


def single_call_speed() -> str:
    return _against_engine(results("bench")["single_calls"])


def gradient_speed() -> str:
    def line(row: dict[str, Any]) -> list[str]:
        times = row["milliseconds"]
        ratios = (number(times[wanted] / times["without"]) for wanted in ("demands", "all"))
        return [row["network"], number(times["without"]), *ratios, number(row["difference_error"], 1)]

    header = [
        "network",
        "`solve` alone, ms",
        "times as long with the gradient by demands",
        "by every input",
        "relative distance from finite differences",
    ]
    return table(header, map(line, results("bench")["gradient_costs"]))


def compile_times() -> str:
    rows = results("bench")["first_uses"]
    times = [f"{number(row['now']['compiling'])} s for `pignn {row['command']}`" for row in rows]
    return f"A command's first use also compiles its kernels, and says so. The CPU time is {joined(times)}."
