"""python -m pignn_lightning.gather multirun/DATE/TIME: a sweep's results as one table."""

import argparse
import sys
from pathlib import Path

from pignn_lightning.errors import InputError
from pignn_lightning.evaluation.sweeps.runs import runs_in
from pignn_lightning.evaluation.sweeps.tables import by_group, by_run
from pignn_lightning.evaluation.sweeps.writing import for_terminal, writer_for
from pignn_lightning.files import write_text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m pignn_lightning.gather",
        description="Put the settings and the errors of a sweep's jobs into one table.",
    )
    parser.add_argument("folder", type=Path, help="Read every run of train or evaluate in this folder, at any depth.")
    parser.add_argument(
        "--by",
        nargs="+",
        action="extend",
        metavar="KEY",
        help="Give one row for each combination of these settings, such as model and network, with the mean, the "
        "standard deviation and the count of its runs. Runs that failed or are missing are named.",
    )
    parser.add_argument(
        "--figures",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="Keep only these measurements, such as mrae_flows_percent.",
    )
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help="Also write the table to this file: as Markdown if it ends in .md, as LaTeX if in .tex, and else as CSV.",
    )
    return parser


def main(arguments: list[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        if options.output and options.output.is_dir():
            raise InputError(f"{options.output} is a folder. Give --output the name of a file, such as table.csv.")
        runs = runs_in(options.folder)
        table = by_group(runs, options.by, options.figures) if options.by else by_run(runs, options.figures)
        if options.output:
            write_text(options.output, writer_for(options.output)(table))
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    print(for_terminal(table))
    return 0


if __name__ == "__main__":
    sys.exit(main())
