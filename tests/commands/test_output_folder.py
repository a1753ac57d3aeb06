"""The output folder holds one whole run, and never loses a file of the user's."""

import errno
import itertools
import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
from helpers.support import CLEAN, write

from pignn_lightning import InputError, files, predict
from pignn_lightning.commands.manifest import write_manifest
from pignn_lightning.commands.output import DRAFT, OutputFolder
from pignn_lightning.reports import page

EXACT = "--method", "exact"
FACTS = {"network": "n.inp", "units": {}}
#: What run.json held in each release. The first named no command.
RELEASED = [
    {"format_version": 1, "network": "n.inp", "method": "model", "units": {}, "notes": [], "samples": 1},
    {"format_version": 1, "command": "simulate", "network": "n.inp", "units": {}, "notes": [], "warnings": []},
    {"format_version": 1, "command": "estimate", "network": "n.inp", "units": {}, "notes": [], "verdict": "Text."},
]


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def held_in(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def listed_in(folder):
    return {*json.loads((folder / "run.json").read_text())["files"], "run.json"}


def run_into(folder, contents):
    with OutputFolder(folder, []).drafting(contents) as draft:
        for name, text in contents.items():
            write(draft, text, name)
        write_manifest(draft, FACTS)


@pytest.mark.parametrize("name", ["flows.csv", "report.html", "run.json", "network.png"])
@pytest.mark.parametrize("earlier_run", [False, True])
def test_a_users_own_file_is_refused_by_name(pignn, out, name, earlier_run):
    """After an earlier run, the user has put the file in the place of ours."""
    if earlier_run:
        pignn(CLEAN, *EXACT)
    write(out, '{"mine": 1}', name)
    before = held_in(out)
    message = pignn(CLEAN, *EXACT, "--plot", status=2)
    assert str(out / name) in message and message.count("\n") == 1
    assert held_in(out) == before


def test_a_users_sensors_are_not_replaced_by_a_calibration(pignn, out):
    write(out, "mine", "sensors.csv")
    message = pignn(CLEAN, command="calibrate", status=2, measured_pressures="A,B\n60,60\n")
    assert f"{out / 'sensors.csv'} is not known to be from an earlier run" in message
    assert held_in(out) == {"sensors.csv": b"mine"}


def test_a_link_is_the_users_even_if_it_leads_nowhere(pignn, out, tmp_path):
    (out / "heads.csv").symlink_to(tmp_path / "gone.csv")
    assert "heads.csv is not known to be from an earlier run" in pignn(CLEAN, *EXACT, status=2)


def test_one_command_after_another_leaves_one_run_and_the_users_files(pignn, out):
    write(out, "mine", "notes.txt")
    pignn(CLEAN, *EXACT, "--plot")
    write(out, "with my remarks", "pressures.csv")
    printed = pignn(CLEAN, command="fireflow")
    assert set(held_in(out)) == {"fireflow.csv", "report.html", "run.json", "notes.txt", "pressures.csv"}
    assert "earlier `pignn predict` were removed" in printed and "pressures.csv is from an earlier run" in printed
    pignn(CLEAN, "--format", "parquet", command="fireflow")
    assert set(held_in(out)) == {"fireflow.parquet", "report.html", "run.json", "notes.txt", "pressures.csv"}


@pytest.mark.parametrize("facts", RELEASED)
def test_the_files_of_a_released_version_are_replaced(pignn, out, tmp_path, facts):
    names = ["heads.csv", "flows.csv", "delivered.csv", "network.png"]
    for name in names:
        write(out, "old", name)
    outside = write(tmp_path, "mine", "outside.csv")
    write(out, json.dumps(facts | {"files": [*names, "../outside.csv"]}), "run.json")
    pignn(CLEAN, *EXACT)
    assert set(held_in(out)) == listed_in(out) and b"old" not in held_in(out).values() and outside.exists()


def test_a_released_versions_file_that_was_saved_since_is_the_users(pignn, out):
    names = ["calibrated.inp", "flows.csv", "sensors.csv"]
    for name in names:
        write(out, "text", name)
    written = write(out, json.dumps(RELEASED[2] | {"files": names}), "run.json").stat().st_mtime
    for name in names[:2]:
        os.utime(out / name, (written + 60, written + 60))
    assert "flows.csv has been changed since" in pignn(CLEAN, *EXACT, status=2)
    pignn(CLEAN, command="fireflow")
    assert set(held_in(out)) - listed_in(out) == {"calibrated.inp", "flows.csv"}


def test_another_programs_run_json_gives_no_right_to_its_files(pignn, out):
    write(out, "mine", "survey.csv")
    write(out, json.dumps({"format_version": 1, "command": "survey", "files": ["survey.csv"]}), "run.json")
    before = held_in(out)
    assert "run.json is not known" in pignn(CLEAN, *EXACT, status=2) and held_in(out) == before


def test_a_script_that_reads_its_own_result_can_run_again(pignn, out):
    def design(status=0):
        return pignn(CLEAN, "--pipes", "P1", command="design", status=status, catalogue="diameter,cost\n300,1\n")

    for _ in range(2):
        design()
        pignn(out / "design.inp", command="fireflow")
        pignn(CLEAN, *EXACT)
        pignn(out / "design.inp", *EXACT)
    write(out, "mine", "design.inp")
    assert "design.inp has been changed since" in design(status=2)


def test_the_folder_of_a_later_release_is_left_alone(pignn, out):
    write(out, json.dumps({"format_version": 2, "files": []}), "run.json")
    assert "from a later release" in pignn(CLEAN, *EXACT, status=2) and list(held_in(out)) == ["run.json"]


def test_an_earlier_result_that_is_an_input_is_never_lost(pignn, out):
    pignn(CLEAN, "--pipes", "P1", command="design", catalogue="diameter,cost\n300,1\n400,2\n")
    design = (out / "design.inp").read_bytes()
    assert "design.inp is an input" in pignn(out / "design.inp", command="design", status=2, catalogue="d,c\n300,1\n")
    assert "was kept since it is an input" in pignn(out / "design.inp", command="fireflow")
    assert (out / "design.inp").read_bytes() == design and not (out / "design.csv").exists()
    assert "fireflow.csv is an input" in pignn(
        CLEAN, "--junctions", f"@{out / 'fireflow.csv'}", command="fireflow", status=2
    )


@pytest.mark.parametrize("error", [PermissionError(errno.EACCES, "In use"), KeyboardInterrupt()])
@pytest.mark.parametrize("links", [True, False])
def test_a_failure_at_any_step_leaves_the_earlier_run(out, tmp_path, monkeypatch, error, links):
    """The folder is also copied as it stands at that step, which is what a killed process would leave."""
    run_into(out, {"a.csv": "old", "b.csv": "same", "gone.csv": "old"})
    before = held_in(out)
    replace = Path.replace
    if not links:
        monkeypatch.setattr(os, "link", lambda *_: os.stat(tmp_path / "no links on this disk"))

    def failing(source, target):
        if next(steps) == step:
            shutil.copytree(out, tmp_path / f"killed {step}")
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    for step in range(5 if links else 8):
        steps = itertools.count()
        with pytest.raises((InputError, KeyboardInterrupt)) as raised:
            run_into(out, {"a.csv": "new", "b.csv": "same", "c.csv": "new"})
        assert held_in(out) == before
        assert raised.type is KeyboardInterrupt or f"Cannot replace {out}" in str(raised.value)
        with pytest.raises(ZeroDivisionError), OutputFolder(tmp_path / f"killed {step}", []).drafting([]):
            raise ZeroDivisionError
        assert held_in(tmp_path / f"killed {step}") == before
    step += 1
    steps = itertools.count()
    run_into(out, {"a.csv": "new", "b.csv": "same", "c.csv": "new"})
    assert set(held_in(out)) == listed_in(out) and held_in(out)["a.csv"] == b"new"


def test_a_file_that_appears_during_the_run_is_not_replaced(out):
    with pytest.raises(InputError, match=r"a\.csv is not known"), OutputFolder(out, []).drafting(["a.csv"]) as draft:
        write(draft, "ours", "a.csv")
        write_manifest(draft, FACTS)
        write(out, "mine", "a.csv")
    assert held_in(out) == {"a.csv": b"mine"}


def test_two_runs_cannot_write_to_one_folder_at_once(pignn, out):
    with OutputFolder(out, []).drafting([]) as draft:
        write(draft, "first", "a.csv")
        assert f"Another run is writing to {out}" in pignn(CLEAN, *EXACT, status=2)
        write_manifest(draft, FACTS)
    assert set(held_in(out)) == {"a.csv", "run.json"}


@pytest.mark.skipif(os.name == "nt", reason="Windows has no colon in a name")
@pytest.mark.parametrize("name", ["run-12:30", "s3:", "Zürich [1] %20"])
def test_a_folders_name_is_never_read_as_an_address(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "write", lambda *given: given[-1].touch())
    (tmp_path / name).mkdir()
    assert predict.main([str(CLEAN), *EXACT, "--output", name, "--format", "parquet"]) == 0
    with (tmp_path / name / "flows.parquet").open("rb") as file:
        assert pd.read_parquet(file)["P1"][0] == pytest.approx(44)  # the sum of the demands


@pytest.fixture
def size_limit():
    """Past the limit that this sets, the system refuses a write as it does on a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)

    @contextmanager
    def limited(size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


@pytest.mark.parametrize("options", [("--format", "csv"), ("--format", "parquet"), ("--nodes", "--links", "--plot")])
def test_a_full_disk_is_named_and_leaves_nothing(pignn, tmp_path, size_limit, options):
    with size_limit(20_000):
        hours = 100 if "--plot" in options else 5000
        message = pignn(CLEAN, "--duration", hours, *options, command="simulate", status=2)
    assert message.splitlines()[-1].startswith(f"error: Cannot write to {tmp_path / 'out'}: ")
    assert DRAFT not in message and not list(tmp_path.iterdir())


def test_any_other_file_that_cannot_be_written_is_named(tmp_path, size_limit):
    path = write(tmp_path, "earlier", "entry.npz")
    with pytest.raises(OSError) as raised, size_limit(20_000):
        files.write_text(path, "x" * 30_000)
    assert str(path) in str(raised.value) and held_in(tmp_path) == {"entry.npz": b"earlier"}
    with pytest.raises(OSError, match=r"entry\.npz"):
        files.write_text(path / "references" / "a.npz", "")
