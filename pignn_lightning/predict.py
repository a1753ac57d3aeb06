"""pignn FILE.inp --output DIR, or python -m pignn_lightning.predict FILE.inp --output DIR"""

import argparse
import io
import signal
import sys
from pathlib import Path

from pignn_lightning.emulator import ITERATIONS
from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.conditions import COLUMNS
from pignn_lightning.prediction import job


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pignn",
        allow_abbrev=False,
        description="Heads, pressures and flows of an EPANET network. With no table, runs the file's own patterns.",
    )
    parser.add_argument("file", type=Path, metavar="FILE.inp")
    parser.add_argument("--output", type=Path, required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--units", choices=("file", "si"), default="file", help="of all tables (default: file)")
    parser.add_argument("--plot", action="store_true", help="draw the sample with the lowest pressure")

    tables = parser.add_argument_group("what-if tables", "A row for each sample; what is left out is the file's.")
    for quantity, kind in COLUMNS.items():
        tables.add_argument(f"--{quantity.replace('_', '-')}", type=Path, metavar="CSV", help=f"a column per {kind} ID")
    tables.add_argument("--encoding", help="the code page of files that are not Unicode (default: cp1252)")
    tables.add_argument("--decimal", choices=("point", "comma"), help="needed only if a table leaves it in doubt")

    method = parser.add_argument_group("method")
    method.add_argument("--method", choices=("model", "exact"), default="model", help="default: model")
    method.add_argument("--weights", type=Path, metavar="FILE", help="default: the shipped model")
    method.add_argument("--iterations", type=int, metavar="K", help=f"of the model (default: {ITERATIONS})")
    method.add_argument("--no-refine", dest="refine", action="store_false", help="keep the model's own answers")
    method.add_argument("--tolerance", type=float, help="on the residual (default: 1e-6, or 1e-10 if exact)")

    demand = parser.add_argument_group("pressure-dependent demand", "Defaults are the file's; any value implies pda.")
    demand.add_argument("--demand-model", choices=("dda", "pda"), help="fixed, or dependent on pressure")
    demand.add_argument("--minimum-pressure", type=float, metavar="P", help="below which nothing is delivered")
    demand.add_argument("--required-pressure", type=float, metavar="P", help="above which everything is")
    demand.add_argument("--pressure-exponent", type=float, metavar="X")
    return parser


def main(arguments: list[str] | None = None) -> int:
    """Returns 0 on success, 2 for bad input, and 3 if results were written with unconverged samples."""
    options = _parser().parse_args(arguments)
    if arguments is None:  # this is the whole process
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwinds, which removes the draft
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if options.iterations is not None and options.iterations < 1:
            raise InputError("--iterations must be at least 1.")
        if options.method == "exact" and (options.weights or options.iterations or not options.refine):
            raise InputError("--weights, --iterations and --no-refine belong to --method model.")
        return job.run(options)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
