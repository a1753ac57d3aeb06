"""Tables of the worked optimisations, and of the studies' replay in EPANET."""

from experiments.markdown.common import results, source, table, title


def design() -> str:
    found = results("design")
    costs = dict[str, list[str]]()
    for row in found["rows"]:
        costs.setdefault(row["network"], []).append(f"{row['cost']:,}" + " (not confirmed)" * (not row["confirmed"]))
    rows = [[title(name), *each] for name, each in costs.items()]
    header = [f"cost after {found['seconds']} s", *(f"seed {seed}" for seed in range(len(rows[0]) - 1))]
    return f"{table(header, rows)}\n\n{source('design')}"


def scheduling() -> str:
    found = results("scheduling")
    rows = [
        [label, *(f"{found[key][name]:.2f}" for name in ("cost", "final_level", "lowest_pressure"))]
        for label, key in (("the file's controls", "before"), (f"after {found['steps']} steps", "after"))
    ]
    return (
        f"{table(['in EPANET', 'cost', 'last tank level (m)', 'lowest pressure (m)'], rows)}\n\n{source('scheduling')}"
    )


def replay() -> str:
    found = results("replay")
    verdicts = list(next(iter(found["counts"].values())))
    rows = [[study, *(f"{count:,}" for count in counts.values())] for study, counts in found["counts"].items()]
    header = [f"answers on {found['towns']:,} towns", *verdicts]
    return f"{table(header, rows)}\n\n{source('replay')}"
