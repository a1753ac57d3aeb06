"""Help, the version, hints for what is mistyped, and the package's names, which load when first used."""

import pickle
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
from helpers.support import LOOP, ROOT, column, write

import pignn_lightning
from pignn_lightning import emulator, predict
from pignn_lightning.commands.arguments import QUANTITIES
from pignn_lightning.commands.command_line import parse, parser_of
from pignn_lightning.commands.parsers import COMMANDS
from pignn_lightning.commands.result_tables import TABLES
from pignn_lightning.hydraulics import solver
from pignn_lightning.hydraulics.conditions import COLUMNS
from pignn_lightning.simulation import settings
from pignn_lightning.studies.planning import arguments as common
from pignn_lightning.studies.planning import least_cost

_LIGHT = """
import contextlib, sys
import pignn_lightning
from pignn_lightning.predict import main
assert set(pignn_lightning.__all__) <= set(dir(pignn_lightning))
for line in sys.argv[1:]:
    with contextlib.suppress(SystemExit):
        main(line.split())
assert not {"torch", "numba", "numpy", "pandas", "polars"} & set(sys.modules)
"""


@pytest.fixture
def exits(capsys):
    def call(line, status):
        with pytest.raises(SystemExit) as caught:
            predict.main(shlex.split(line))
        printed = capsys.readouterr()
        assert caught.value.code == status
        return printed.err if status else printed.out

    return call


def test_help_imports_nothing_slow():
    lines = ["--help", "--version", "simulat Net3", *(f"{name} --help" for name in COMMANDS)]
    done = subprocess.run([sys.executable, "-c", _LIGHT, *lines], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("usage: pignn") == 1 + len(COMMANDS)


def test_help_lists_the_commands_first_with_examples_that_parse(exits):
    text = exits("--help", 0)
    examples = re.findall(r"^ +pignn (.*)", text.partition("--demands")[0], re.MULTILINE)
    assert [parse(example.split()).command for example in examples] == list(COMMANDS)
    assert exits("", 2) == text


def test_the_version(exits):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert exits("--version", 0) == exits("design --version", 0) == f"pignn-lightning {version}\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_has_a_sentence(name):
    for action in parser_of(name)._actions:
        assert re.fullmatch(r"[A-Z]\w*,? .+\.", action.help or ""), action.dest


def test_help_states_the_defaults_that_are_used():
    """The parsers cannot import these constants, whose modules import PyTorch."""

    def stated(command, option):
        (action,) = (each for each in parser_of(command)._actions if each.dest == option)
        numbers = re.findall(r"\d[\de.-]*\d|\d", action.help.partition("(default:")[2])
        assert action.default in (None, float(numbers[0]))
        return [float(number) for number in numbers]

    assert stated("predict", "tolerance") == [emulator.TOLERANCE, solver.TOLERANCE]
    assert stated("predict", "iterations") == [emulator.ITERATIONS]
    assert stated("simulate", "tolerance") == [settings.TOLERANCE]
    assert stated("design", "seconds") == [least_cost.SECONDS]
    assert stated("fireflow", "service_pressure") == [20, pytest.approx(common.SERVICE_PRESSURE, abs=0.005)]
    assert list(QUANTITIES) == list(TABLES)
    assert set(COLUMNS) <= set(vars(parse(["Net1", "--output", "out"])))


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("simulat Net3 --output out", "Did you mean 'simulate'?"),
        ("fire-flow Net3 --output out", "Did you mean 'fireflow'?"),
        ("fire Net3 --output fire", "Did you mean 'fireflow'?"),  # though an earlier run left such a folder
        ("Design --help", "Did you mean 'design'?"),
        ("help", "Did you mean '--help'?"),
        ("run Net3 --output out", "The commands are predict, simulate"),
        ("Net3 simulate --output out", "The command comes first"),
        ("--output out simulate Net3", "The command comes first"),
        ("simulate Net3 --output out --duraton 3", "Did you mean --duration?"),
        ("Net3 --output out --required-flow=3", "It belongs to pignn fireflow."),
        ("fireflow Net3 --output out --required-flow much", "'much' is not a positive number."),
    ],
)
def test_a_mistake_gets_a_hint(exits, tmp_path, monkeypatch, line, hint):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fire").mkdir()
    assert hint in exits(line, 2)
    assert [path.name for path in tmp_path.rglob("*")] == ["fire"]


def test_a_file_or_a_name_is_no_mistyped_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, LOOP, "designs")
    for word in ("designs", "design.inp", "./simulate", "Net3"):
        options = parse([word, "--output", "out"])
        assert (options.command, options.file.stem) == ("predict", word.removeprefix("./").removesuffix(".inp"))


def test_one_factor_scales_every_demand(pignn, tmp_path):
    """Net1's demands add up to 1,100 gpm at time zero."""
    factors = "scenario,factor\nlow,0.5\nhigh,1.25\n"
    pignn("Net1", "--duration", 0, "--quantities", "flows", command="simulate", demand_factors=factors)
    pump, tank = (column(tmp_path / "out/flows.csv", link) for link in ("9", "110"))
    assert [sum(pair) for pair in zip(pump, tank, strict=True)] == pytest.approx([550, 1375])


def test_the_public_names_behave_as_if_imported():
    names = {}
    exec("from pignn_lightning import *", names)
    for name in pignn_lightning.__all__:
        assert names[name].__name__ == name
        assert pickle.loads(pickle.dumps(names[name])) is getattr(pignn_lightning, name)
    with pytest.raises(AttributeError, match="no attribute 'solv'"):
        pignn_lightning.solv  # noqa: B018
