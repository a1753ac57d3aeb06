"""Tables of time and memory."""

from typing import Any

from experiments.bench import METHODS
from experiments.common import PAPER_NETWORKS
from experiments.markdown.common import number, results, source, table, title

_SIX = (*PAPER_NETWORKS, "modena")


def _rows() -> dict[tuple[str, str, str, int], Any]:
    return {(row["network"], row["varies"], row["method"], row["threads"]): row for row in results("bench")["rows"]}


def _networks() -> list[str]:
    return list(dict.fromkeys(key[0] for key in _rows()))


def _ratio(network: str, varies: str, baseline: tuple[str, int], ours: tuple[str, int]) -> float | None:
    slow, fast = (_rows().get((network, varies, *method)) for method in (baseline, ours))
    return None if slow is None or fast is None else slow["microseconds"] / fast["microseconds"]


def _comparisons() -> list[tuple[str, tuple[str, int], tuple[str, int]]]:
    every = results("bench")["threads"]
    return [
        ("`solve` against the EPANET engine, one thread each", ("engine", 1), ("exact", 1)),
        (f"`solve` on {every} threads against {every} engines", ("engine", every), ("exact", every)),
        (f"`solve` on {every} threads against one engine", ("engine", 1), ("exact", every)),
        ("model, fewest K, against `WNTRSimulator`", ("WNTRSimulator", 1), ("model_fewest", 1)),
        ("model, fewest K, against `EpanetSimulator`", ("EpanetSimulator", 1), ("model_fewest", 1)),
        ("model, fewest K, against the EPANET engine", ("engine", 1), ("model_fewest", 1)),
        ("default method against the EPANET engine", ("engine", 1), ("default", 1)),
    ]


def headline_speed() -> str:
    def span(baseline: tuple[str, int], ours: tuple[str, int]) -> str:
        ratios = [ratio for network in _SIX if (ratio := _ratio(network, "demands", baseline, ours))]
        return f"{number(min(ratios))} to {number(max(ratios))}"

    rows = [[label, span(baseline, ours)] for label, baseline, ours in _comparisons() if "engines" not in label]
    return table(["20,160 samples that vary demands", "times as fast (under 1: we lose)"], rows)


def speed_ratios() -> str:
    def cell(network: str, baseline: tuple[str, int], ours: tuple[str, int]) -> str:
        ratios = [_ratio(network, varies, baseline, ours) for varies in ("demands", "diameters")]
        return " / ".join(map(number, ratios)) if any(ratios) else "-"

    rows = [[label, *(cell(network, *pair) for network in _networks())] for label, *pair in _comparisons()]
    fewest = [
        _rows().get((network, "demands", "model_fewest", 1), {}).get("iterations", "-") for network in _networks()
    ]
    return f"{table(['times as fast', *map(title, _networks())], [*rows, ['fewest K', *fewest]])}\n\n{source('bench')}"


def _by_method(varies: str, cell: Any) -> str:
    rows, every = _rows(), results("bench")["threads"]

    def cells(method: str) -> list[str]:
        found = [(rows.get((n, varies, method, 1)), rows.get((n, varies, method, every))) for n in _networks()]
        return ["-" if one is None else cell(one, many) for one, many in found]

    return table(["", *map(title, _networks())], [[label, *cells(method)] for method, label in METHODS.items()])


def _time_and_error(one: Any, many: Any) -> str:
    times = number(one["microseconds"]) + ("" if many is None else f" / {number(many['microseconds'])}")
    return f"{times}<br>{number(one['flow_mrae'], 1)} %<br>r {number(one['residual'], 1)}"


def times_demands() -> str:
    return _by_method("demands", _time_and_error)


def times_diameters() -> str:
    return _by_method("diameters", _time_and_error)


def set_up() -> str:
    def cell(one: Any, _: Any) -> str:
        other = _rows()[one["network"], "diameters", one["method"], 1]["samples"]
        samples = f"{one['samples']:,}" + ("" if other == one["samples"] else f" / {other:,}")
        return f"{number(one['setup_ms'])} ms<br>{samples}"

    return _by_method("demands", cell)


def commands() -> str:
    found = results("bench")
    start, seconds = found["start_up"], {(row["method"], row["samples"]): row["seconds"] for row in found["scaling"]}
    most = max(samples for _, samples in seconds)
    rows = [
        ["importing torch and torch-geometric", f"{start['imports']:.1f} s", ""],
        ["`predict` on Hanoi, caches warm", f"{start['predict']:.1f} s", ""],
        ["the first `predict` ever, which compiles", f"{start['first_model']:.0f} s", ""],
        ["the first `predict --method exact`", f"{start['first_exact']:.0f} s", ""],
        *(
            [
                f"`predict --method {r['method']}`, {r['samples']:,} rows, {title(r['network'])}",
                f"{r['seconds']:.0f} s",
                f"{r['peak_gb']:.2f} GB",
            ]
            for r in found["memory"]
        ),
        *(
            [
                f"{METHODS[method]}, {most:,} samples against {most // 10:,}",
                f"{seconds[method, most] / seconds[method, most // 10]:.1f} times",
                "",
            ]
            for method in ("exact", "model")
        ),
        [
            f"a step of `experiment=paper` on Pescara, {found['threads']} threads",
            f"{found['paper_step_seconds']:.2f} s",
            "",
        ],
    ]
    return table(["", "time", "peak memory"], rows)
