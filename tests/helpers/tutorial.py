"""Follows a tutorial in the working folder, block by block: python tutorial.py PAGE.md

Its commands run through their real entry points, but in this one process, which spares importing PyTorch for each.
"""

import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path
from unittest import mock

_BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def follow(page):
    """Returns the names that the page's Python has defined. A file that it shows is saved, or else compared."""
    names = {}
    for language, file, text in _BLOCK.findall(page.read_text(encoding="utf-8")):
        if file and Path(file).exists():
            assert Path(file).read_text(encoding="utf-8") == text, f"{page.name} misquotes {file}"
        elif file:
            Path(file).write_text(text, encoding="utf-8")
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                _run(shlex.split(line))
        elif language == "python":
            with mock.patch("sys.path", [os.getcwd(), *sys.path]):
                exec(text, names)
        else:
            assert language == "text", f"{page.name} has a block of {language} that is neither saved nor run"
    return names


def _run(words):
    match words:
        case ["cp", "-r", source, target]:
            shutil.copytree(source, target)
        case ["cd", folder]:
            os.chdir(folder)
        case ["mkdir", "-p", *folders] | ["mkdir", *folders]:
            for folder in folders:
                Path(folder).mkdir(parents="-p" in words)
        case ["pignn", *arguments]:
            from pignn_lightning.predict import main

            assert main(arguments) == 0, words
        case ["python", "-m", module, *arguments]:
            try:
                with mock.patch("sys.argv", [module, *arguments]), mock.patch("sys.path", [os.getcwd(), *sys.path]):
                    runpy.run_module(module, run_name="__main__", alter_sys=True)
            except SystemExit as end:
                assert not end.code, words
        case _:
            raise AssertionError(f"The tests cannot follow this command: {words}")


if __name__ == "__main__":
    follow(Path(sys.argv[1]))
