"""The tables of training on many networks, and of what the paper's recipe costs."""

from experiments.markdown.common import number, results, source, table, title


def many_networks() -> str:
    found = results("many_networks")
    labels = {"trained": "trained", "untrained": "untrained", "conjugate": "conjugate gradients"}
    rows = [
        [title(row["network"]), "no" if row["unseen"] else "yes", *(number(row[key]) for key in labels)]
        for row in found["rows"]
    ]
    return (
        f"{table(['network', 'trained on', *labels.values()], rows)}\n\n"
        f"Flow MRAE in percent at K = {found['iterations']}, in one seed. The whole command took "
        f"{found['seconds']:.0f} s for {found['epochs']} epochs. {source('many_networks')}"
    )


def paper_cost() -> str:
    found = results("paper_cost")
    seconds = found["epoch_seconds"]
    rows = [
        ["one epoch (s)", *(number(each) for each in seconds.values())],
        [
            f"all {found['epochs']:,} epochs (hours)",
            *(number(each * found["epochs"] / 3600) for each in seconds.values()),
        ],
    ]
    return f"{table(['', *map(title, seconds)], rows)}\n\nThe second row is extrapolated. {source('paper_cost')}"
