"""pignn [COMMAND] FILE.inp --output DIR, or the same after python -m pignn_lightning.predict"""

import importlib
import io
import signal
import sys

from pignn_lightning.commands.command_line import BAD_INPUT, parse
from pignn_lightning.commands.parsers import COMMANDS
from pignn_lightning.errors import InputError


def main(arguments: list[str] | None = None) -> int:
    """Returns 0 on success, 2 for bad input, and 3 if results were written of which some are not answers."""
    options = parse(sys.argv[1:] if arguments is None else list(arguments))
    if arguments is None:  # this is the whole process
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwinds, which removes the draft
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        command = importlib.import_module(f"pignn_lightning.commands.{COMMANDS[options.command].module}")
        return command.run(options)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
