"""The options of `pignn leaks`."""

from argparse import ArgumentParser

from pignn_lightning.commands.measured_options import add_measurements


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--normal-until",
        required=True,
        metavar="TIME",
        help="No new leak began up to this time, so the readings until then show what is normal (required). Give a "
        "date such as 2024-05-08 or '2024-05-08 06:00', or a time from the start such as 7d or 36h. A day of normal "
        "readings will do, and two weeks are better.",
    )
    add_measurements(parser, noise="what the normal readings show")
