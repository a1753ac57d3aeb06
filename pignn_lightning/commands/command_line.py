"""Reading the words after `pignn`: the choice of command, the list of commands, and hints for what is mistyped."""

import difflib
import shutil
import sys
import textwrap
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from pignn_lightning.commands.arguments import add_network_and_output, add_shared_options
from pignn_lightning.commands.parsers import COMMANDS
from pignn_lightning.errors import printable
from pignn_lightning.formats.inp.shipped import file_or_named

BAD_INPUT = 2

_HELP = ("-h", "--help")


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.print_usage(sys.stderr)
        self.exit(BAD_INPUT, f"error: {printable(message, 400)}\nRun '{self.prog} --help' to see the options.\n")


class _Version(Action):
    def __call__(self, parser: ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib import metadata  # This takes as long to import as all the rest.

        try:
            print(f"pignn-lightning {metadata.version('pignn-lightning')}")
        except metadata.PackageNotFoundError:
            print("pignn-lightning is running from its source, without being installed, so it has no version.")
        parser.exit()


def parser_of(name: str) -> ArgumentParser:
    command = COMMANDS[name]
    needed = "FILE.inp --output DIR --catalogue TABLE" if name == "design" else "FILE.inp --output DIR"
    parser = _Parser(
        prog=f"pignn {name}",
        usage=f"%(prog)s {needed} [OPTIONS]",
        description=f"{command.purpose} For example: pignn {name} {command.example}",
        epilog="The exit status is 0 on success, 2 for bad input, and 3 if results were written that are not all "
        "answers, such as a case that did not converge or a design that misses a limit.",
        allow_abbrev=False,
        add_help=False,
    )
    parser.set_defaults(command=name)
    add_network_and_output(parser)
    command.add_options(parser)
    add_shared_options(parser)
    about = parser.add_argument_group("about pignn")
    about.add_argument(*_HELP, action="help", help="Show this help.")
    about.add_argument("--version", action=_Version, nargs=0, help="Show the version of pignn-lightning.")
    return parser


def parse(words: list[str]) -> Namespace:
    """Return the options, with the command's name as `command`. Like argparse, this exits after help or bad input."""
    if not words:
        print(_overview(), file=sys.stderr)
        sys.exit(BAD_INPUT)
    if words[0] in _HELP:
        print(_overview())
        sys.exit(0)
    named = words[0] in COMMANDS
    if not named and (meant := _command_meant(words[0])):
        print(f"error: {printable(words[0])!r} is not a command or a file. Did you mean {meant!r}?", file=sys.stderr)
        sys.exit(BAD_INPUT)
    parser = parser_of(words[0] if named else "predict")
    options, unknown = parser.parse_known_args(words[1:] if named else words)
    if unknown:
        parser.error(_unknown(unknown[0], options, named))
    return options


def _overview() -> str:
    width = min(max(shutil.get_terminal_size().columns - 2, 40), 118)
    lines = ["usage: pignn COMMAND FILE.inp --output DIR [OPTIONS]", "", "commands:"]
    for name, command in COMMANDS.items():
        lines += textwrap.wrap(command.purpose, width, initial_indent=f"  {name:<13}", subsequent_indent=" " * 15)
        lines.append(f"{'':<17}pignn {name} {command.example}")
    for paragraph in (
        "FILE.inp is an EPANET input file, or the name of a published network such as Net3. 'pignn COMMAND --help' "
        "explains a command's options, and 'pignn --version' shows the version.",
        f"With no command, pignn runs predict, whose options are {', '.join(_options_of('predict'))}.",
        "To train a model, run 'python -m pignn_lightning.train --help'.",
    ):
        lines += ["", *textwrap.wrap(paragraph, width, break_on_hyphens=False)]
    return "\n".join(lines)


def _options_of(command: str) -> list[str]:
    return [action.option_strings[-1] for action in parser_of(command)._actions if action.option_strings]


def _nearest(word: str, known: Iterable[str]) -> str | None:
    """Return the known word that `word` is the beginning of, or else a misspelling of."""
    word = word.lower()
    known = list(known)
    begun = [each for each in known if len(word.lstrip("-")) >= 3 and each.startswith(word)]
    return next(iter(begun or difflib.get_close_matches(word, known, cutoff=0.7)), None)


def _command_meant(word: str) -> str | None:
    """Guess a mistyped command. An option, a file, a network's name and whatever is spelt like a path give None."""
    path = Path(word)
    if word.startswith("-") or path.suffix or path.name != word:
        return None
    meant = _nearest(word, [*COMMANDS, "--help", "--version"])
    if meant is None:
        return None
    try:
        file = file_or_named(path)
        return None if file.exists() and not file.is_dir() else meant
    except OSError:  # The reader will say why it cannot be opened.
        return None


def _unknown(word: str, options: Namespace, named: bool) -> str:
    """Say what is wrong with a word that the parser had no use for."""
    if word.startswith("--"):
        option = word.partition("=")[0]
        problem = f"pignn {options.command} has no option {option}."
        if others := [name for name in COMMANDS if option in _options_of(name)]:
            return f"{problem} It belongs to pignn {' and '.join(others)}."
        meant = _nearest(option, _options_of(options.command))
        return f"{problem} Did you mean {meant}?" if meant else problem
    late = next((each for each in (str(options.file), word) if each in COMMANDS), None)
    if late and not named:
        return f"The command comes first, as in: pignn {late} {COMMANDS[late].example}"
    if not named and not options.file.is_file():
        return f"{str(options.file)!r} is not a command or a file. The commands are {', '.join(COMMANDS)}."
    return f"{word!r} is neither an option nor an option's value. A path with spaces needs quotes around it."
