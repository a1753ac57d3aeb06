"""Tables of the public networks."""

from typing import Any

from experiments.generalisation import TELLING
from experiments.markdown.common import number, results, source, table
from pignn_lightning.commands.predict.summary import AGREEMENT

_STEPS = str(TELLING), "20"
_RULES = "shipped", "untrained", "conjugate"


def _public(with_elements: bool) -> list[Any]:
    return [
        row
        for row in results("public_networks")["rows"]
        if "refused" not in row and bool(row["elements"]) == with_elements
    ]


def _public_table(rows: list[Any]) -> str:
    def cells(row: Any) -> list[Any]:
        flag = row["flag"] or ""
        flag += f"; {number(row['damped'], 1)} from damped EPANET" if "damped" in row else ""
        errors = [number(value, 1) for value in (row["exact"], row["default"], row["shipped"]["0"])]
        errors += ["{} ({}; {})".format(*(number(row[name][k], 1) for name in _RULES)) for k in _STEPS]
        counts = f"{row['own_factorisations']} + {row['factorisations']}"
        return [
            row["network"],
            f"{row['junctions']:,}",
            row["elements"],
            *errors,
            counts,
            f"{row['finished_share']:.0%}",
            flag,
        ]

    header = [
        "network",
        "junctions",
        "elements",
        "exact",
        "default",
        "start",
        *(f"K = {k}" for k in _STEPS),
        "factorisations",
        "finished",
        "flag",
    ]
    return table(header, map(cells, rows))


def _within(rows: list[Any], iterations: str, limit: float) -> list[str]:
    counts = {name: sum(row[name][iterations] <= limit for row in rows) for name in _RULES}
    label = f"the shipped model alone within {number(limit, 1)} at K = {iterations}"
    controls = "the same rule untrained is so on {untrained}, and conjugate gradients on {conjugate}".format(**counts)
    return [label, f"{counts['shipped']} of {len(rows)}", f"in every noisy sample; {controls}"]


def public_summary() -> str:
    pipes = _public(False)
    others = _public(True)
    clean = [row for row in others if row["flag"] is None and row["exact"] <= AGREEMENT]
    damped = [row for row in others if (row.get("damped") or 1) <= AGREEMENT]
    void = [row for row in others if row["flag"] == "not converged"]
    refused = [row["refused"] for row in results("public_networks")["rows"] if "refused" in row]
    return (
        table(
            ["networks", "count", "outcome"],
            [
                [
                    "pipes and reservoirs only",
                    len(pipes),
                    f"all within {number(max(max(r['exact'], r['default']) for r in pipes), 1)} by either method",
                ],
                ["with pumps, valves or tanks", len(others), ""],
                ["… that agree to 1e-4", len(clean), "with EPANET under the file's own options"],
                [
                    "… where EPANET has two answers",
                    len(damped),
                    "within 1e-4 of EPANET under `DAMPLIMIT 0.01`",
                ],
                [
                    "… with a demand cut off",
                    len(void),
                    "flagged as not converged; the junctions are named",
                ],
                ["… none of these", len(others) - len(clean) - len(damped) - len(void), ""],
                *(
                    _within(pipes + others, k, limit)
                    for k, limit in (("20", 1e-4), (_STEPS[0], 1e-4), (_STEPS[0], 1e-6))
                ),
                [
                    "refused, as by EPANET",
                    len(refused),
                    "; ".join(f"`{text.partition(' (EPANET')[0]}`" for text in refused),
                ],
            ],
        )
        + f"\n\n{source('public_networks')}"
    )


def public_with_elements() -> str:
    return _public_table(_public(True))


def public_pipes_only() -> str:
    return _public_table(_public(False))


def public_through_time() -> str:
    def cells(name: str, run: Any) -> list[Any]:
        remarks = ["EPANET has unconverged steps"] * (not run["epanet_converges"])
        remarks += [f"flagged: {run['failure']}"] * bool(run["failure"])
        levels = number(run["levels"], 1) if run["tanks"] else "-"
        return [
            name,
            f"{run['hours']:g}",
            run["tanks"],
            run["switches"],
            levels,
            "-" if run["failure"] else number(run["median_pressure"], 1),
            "; ".join(remarks),
        ]

    header = ["network", "hours", "tanks", "switches", "tank levels, worst (m)", "pressures, median (m)", ""]
    rows = results("public_networks")["rows"]
    return table(header, [cells(row["network"], row["through_time"]) for row in rows if row.get("through_time")])
