"""pignn [COMMAND] FILE.inp --output DIR, or the same after python -m pignn_lightning.predict"""

import sys

from pignn_lightning.commands.runner import run_command


def main(arguments: list[str] | None = None) -> int:
    """Return 0 on success, 2 for bad input, and 3 if results were written of which some are not answers."""
    if arguments is None:
        return run_command(sys.argv[1:], whole_process=True)
    return run_command(list(arguments), whole_process=False)


if __name__ == "__main__":
    sys.exit(main())
