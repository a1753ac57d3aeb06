"""Tables of time and memory."""

import statistics
from typing import Any

from experiments.markdown.common import number, results, source, table, title
from experiments.markdown.solver import SHOWN_NAMES, converged_speeds


def _paper_networks() -> list[Any]:
    return [row for row in results("bench")["pipes"] if "paper" in row]


def _ratios(rows: list[Any], target: str, method: str) -> list[float]:
    return [row[target]["engine"]["microseconds"] / row[target][method]["microseconds"] for row in rows]


def _through_time(ours: str) -> list[float]:
    return [row["milliseconds"]["engine"] / row["milliseconds"][ours] for row in results("bench")["through_time"]]


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys((number(min(values)), number(max(values)))))


def headline_speed() -> str:
    found = results("bench")
    papers = _paper_networks()
    batches = converged_speeds(found["every_network"])
    singles = converged_speeds(found["single_calls"])
    routed = _ratios(results("routed")["speed"], "paper", "routed")
    slow_rules = routed + _ratios(papers, "paper_rule", "paper_rule")
    studies = [row["seconds"]["engine"] / row["seconds"]["ours"] for row in found["studies"]]

    def with_median(values: list[float]) -> str:
        return f"{_span(values)}, median {number(statistics.median(values))}"

    def steady(rows: list[Any], target: str, method: str) -> list[str]:
        return [_span(_ratios(rows, target, each)) for each in (method, f"{method}_single")]

    rows = [
        ["`solve`", f"{len(batches)} public", "1e-10; the engine 1e-5", with_median(batches), with_median(singles)],
        ["the shipped model, checked by `solve`", "real", "converged", *steady(found["real"], "converged", "checked")],
        ["the shipped model alone", "the paper's", "the paper's", *steady(papers, "paper", "model")],
        ["the paper's rule and the routed rule", "the paper's", "about the paper's", _span(slow_rules), ""],
        [
            "`simulate`, keeping everything",
            "Net3, L-TOWN",
            "1 mm",
            *(_span(_through_time(key)) for key in ("all", "one")),
        ],
        ["fire flow and criticality", "ky4", "0.1 %", _span(studies), ""],
    ]
    shown = table(
        ["times as fast as the engine", "networks", "tolerance or error", "in a batch", "one at a time"], rows
    )
    return f"{shown}\n\n{source('bench')} The routed rule's figures are from `make routed`."


def _by_network(rows: list[Any]) -> dict[str, list[Any]]:
    return {name: [row for row in rows if row["network"] == name] for name in dict.fromkeys(r["network"] for r in rows)}


def _each(values: Any) -> str:
    return " / ".join(map(number, values))


def speed_ratios() -> str:
    found = results("bench")
    rows = [
        [
            SHOWN_NAMES.get(name, title(name)),
            _each(row["converged"]["engine"]["microseconds"] for row in runs),
            *(
                _each(_ratios(runs, "converged", method))
                for method in ("exact", "checked", "exact_single", "checked_single")
            ),
        ]
        for name, runs in _by_network(found["pipes"] + found["real"]).items()
    ]
    header = ["network", "engine, µs", "`solve`", "model, checked", "`solve`, one at a time", "model, one at a time"]
    return f"{table(header, rows)}\n\n{source('bench')}"


def paper_accuracy() -> str:
    papers = _by_network(_paper_networks())
    routed = _by_network(results("routed")["speed"])

    def cell(runs: list[Any], target: str, method: str) -> str:
        ratios = _each(_ratios(runs, target, method))
        if method in ("exact", "paper_rule"):
            return ratios
        return f"{ratios} ({' / '.join(str(run[target][method]['setting']) for run in runs)})"

    rows = [
        [label, *(cell(runs, target, method) for runs in networks.values())]
        for label, networks, target, method in (
            ("`solve`", papers, "paper", "exact"),
            ("the shipped model", papers, "paper", "model"),
            ("its rule untrained", papers, "paper", "untrained"),
            ("the paper's rule", papers, "paper_rule", "paper_rule"),
            ("the routed rule", routed, "paper", "routed"),
            ("its rule untrained", routed, "paper", "untrained"),
        )
    ]
    return f"{table(['times as fast (K)', *map(title, papers)], rows)}\n\nThe last two rows are from `make routed`."


def against_wntr() -> str:
    networks = _by_network(_paper_networks())

    def ratio(row: Any, name: str) -> float:
        return row["wntr"][name]["microseconds"] / row["wntr"]["solve"]["microseconds"]

    rows = [
        [f"`{name}`", *(_each(ratio(row, name) for row in runs) for runs in networks.values())]
        for name in ("EpanetSimulator", "WNTRSimulator")
    ]
    return table(["`solve` is so many times as fast as", *map(title, networks)], rows)


def simulate_speed() -> str:
    def row(run: Any) -> list[str]:
        times = run["milliseconds"]
        ratios = (number(times["engine"] / times[key]) for key in ("levels", "all", "one"))
        return [
            f"{run['network']}, {run['hours']} hours",
            f"{run['accuracy']:g}",
            f"{run['tolerance']:g}",
            number(times["engine"]),
            *ratios,
        ]

    header = [
        "times as fast",
        "engine's accuracy",
        "our tolerance",
        "engine, ms",
        "256 scenarios",
        "keeping every value",
        "one scenario",
    ]
    return table(header, map(row, results("bench")["through_time"]))


def gradient_through_time() -> str:
    found = results("bench")["gradients_through_time"]
    rows = [
        [run["network"], *(number(case["ratio"]) for case in run["cases"]), number(run["finite_difference_error"], 1)]
        for run in found
    ]
    cases = ["16 scenarios, keeping every value", "keeping tank levels", "one scenario"]
    return table(["times as long with the gradient", *cases, "relative distance from finite differences"], rows)


def study_speed() -> str:
    def row(study: Any) -> list[str]:
        times = study["seconds"]
        each = (f"{number(times[key])} s" for key in ("ours", "engine", "wntr"))
        return [
            f"`{study['study']}`, {study['network']}",
            f"{study['solves']:,}",
            f"{study['accuracy']:g}",
            f"{number(100 * study['difference'])} %",
            *each,
            *(number(times[key] / times["ours"]) for key in ("engine", "usual_engine")),
        ]

    return table(
        [
            "",
            "solves",
            "engine's accuracy",
            "difference",
            "ours",
            "engine loop",
            "WNTR loop",
            "engine ÷ ours",
            "the same at accuracy 1e-5",
        ],
        map(row, results("bench")["studies"]),
    )


def commands() -> str:
    found = results("bench")

    def label(run: Any) -> str:
        if "days" in run:
            return f"`pignn simulate`, {run['days']} days of {run['network']}, all pressures and flows as parquet"
        return f"`pignn --method exact`, {run['rows']:,} rows of {run['network']} as {run['format']}"

    rows = [
        *(
            [text, f"{found['start_up'][key]:.1f} s", ""]
            for key, text in (
                ("imports", "importing PyTorch"),
                ("model", "`pignn Hanoi`"),
                ("exact", "`pignn Hanoi --method exact`"),
            )
        ),
        *([label(run), f"{run['seconds']:.1f} s", f"{run['peak_gb']:.2f} GB"] for run in found["commands"]),
        [
            f"a step of `experiment=paper` on Pescara, {found['threads']} threads",
            f"{found['paper_step_seconds']:.2f} s",
            "",
        ],
    ]
    return table([f"on {found['threads']} cores", "time", "peak memory"], rows)
