"""Tables of the public networks."""

from typing import Any

from experiments.generalisation import TELLING
from experiments.markdown.common import number, results, source, table
from pignn_lightning.commands.predict.epanet_comparison import AGREEMENT

_RULES = {"shipped": "the shipped model", "untrained": "untrained", "conjugate": "conjugate gradients"}
_CLEAR_RATIO = 1.5  # Errors that differ by less than this factor count as equal.
_CLOSE_LEVELS = 1e-4  # m. A run whose tanks are further than this from EPANET's gets a row of its own.


def _solved() -> list[Any]:
    return [row for row in results("public_networks")["rows"] if "refused" not in row]


def _distance(row: Any) -> float:
    return max(row["exact"], row["default"])


def _agrees(row: Any) -> bool:
    return row["flag"] is None and _distance(row) <= AGREEMENT


def public_summary() -> str:
    sentences = []
    for with_elements, kind in ((False, "of pipes and reservoirs"), (True, "with pumps, valves or tanks")):
        rows = [row for row in _solved() if bool(row["elements"]) == with_elements]
        distances = [_distance(row) for row in rows if _agrees(row)]
        sentences.append(f"Of {len(rows)} networks {kind}, {len(distances)} agree, within {number(max(distances), 1)}.")
    refused = [row["network"] for row in results("public_networks")["rows"] if "refused" in row]
    sentences.append(f"That holds for either `--method`. Like EPANET, we refuse {', '.join(refused)}.")
    return " ".join([*sentences, source("public_networks")])


def public_exceptions() -> str:
    rows = [
        [
            row["network"],
            number(_distance(row), 1),
            number(row.get("damped"), 1),
            f"{100 * row['finished_share']:.0f} %",
            row["flag"] or "",
        ]
        for row in _solved()
        if not _agrees(row) or row["finished_share"]
    ]
    return table(["network", "distance", "under `DAMPLIMIT 0.01`", "handed over", "flag"], rows)


def public_model() -> str:
    solved = _solved()
    few = str(TELLING)
    rows = [
        [f"within {number(limit, 1)} at K = {k}", *(sum(row[rule][k] <= limit for row in solved) for rule in _RULES)]
        for k, limit in (("20", 1e-4), (few, 1e-4), (few, 1e-6))
    ]
    pairs = [(row["shipped"][few], row["conjugate"][few]) for row in solved]
    wins = sum(theirs > 0 and theirs >= _CLEAR_RATIO * ours for ours, theirs in pairs)
    losses = sum(ours > 0 and ours >= _CLEAR_RATIO * theirs for ours, theirs in pairs)
    comparison = (
        f"At K = 20 the weights add nothing. At K = {few} the error is at least {_CLEAR_RATIO} times lower than that "
        f"of conjugate gradients on {wins} networks, and **that much higher on {losses}**."
    )
    return f"{table([f'of {len(solved)} networks', *_RULES.values()], rows)}\n\n{comparison}"


def public_through_time() -> str:
    runs = {row["network"]: row["through_time"] for row in _solved() if row.get("through_time")}
    close = []
    rows = []
    for name, run in runs.items():
        if run["failure"]:
            rows.append([name, number(run["levels"], 1), "-", f"flagged: {run['failure']}"])
        elif run["levels"] > _CLOSE_LEVELS or not run["epanet_converges"]:
            remark = "" if run["epanet_converges"] else "EPANET has unconverged steps"
            rows.append([name, number(run["levels"], 1), number(run["median_pressure"], 1), remark])
        else:
            close.append(run)
    levels = number(max(run["levels"] for run in close), 1)
    pressures = number(max(run["median_pressure"] for run in close), 1)
    summary = (
        f"On {len(close)} of the {len(runs)} files with a duration, every tank level is within {levels} m at every "
        f"report time, and the median pressure within {pressures} m. These are the others:"
    )
    return f"{summary}\n\n{table(['network', 'worst level (m)', 'median pressure (m)', 'remark'], rows)}"
