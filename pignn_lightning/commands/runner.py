"""Running one command, from its words to its exit status."""

import importlib
import io
import signal
import sys

from pignn_lightning.commands.command_line import BAD_INPUT, parse
from pignn_lightning.commands.parsers import COMMANDS
from pignn_lightning.errors import InputError

# By the shell's convention, a process that a signal ends has the status 128 plus the signal's number.
_INTERRUPTED = 128 + signal.SIGINT
_TERMINATED = 128 + signal.SIGTERM


def run_command(words: list[str], whole_process: bool) -> int:
    """Return the exit status. Only a command that is the `whole_process` may change its signals and streams."""
    options = parse(words)
    if whole_process:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(_TERMINATED))  # Unwinding removes the draft.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        command = importlib.import_module(f"pignn_lightning.commands.{COMMANDS[options.command].module}")
        return command.run(options)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
