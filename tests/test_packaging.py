"""The package works away from the checkout. Builds use what is installed, so nothing is downloaded."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers.interpreter import python
from helpers.readme import readme_example
from helpers.support import CLEAN, ROOT, TINY, command, metrics_in, table

import pignn_lightning

_PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
_OFFLINE = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--quiet"]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_trains_and_predicts_once_installed(tmp_path, source):
    project = tmp_path / "project"
    site = tmp_path / "site"
    work = tmp_path / "work"
    for folder in ("pignn_lightning", "conf"):
        shutil.copytree(ROOT / folder, project / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / file, project)
    if source == "wheel":
        subprocess.run([*_PIP, "wheel", *_OFFLINE, "--wheel-dir", tmp_path, project], check=True)
        (target,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", project, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "Everything", "--no-gpg-sign"]):
            subprocess.run([*git, *step], check=True)
        target = f"git+{project.as_uri()}"
    subprocess.run([*_PIP, "install", *_OFFLINE, "--target", site, target], check=True)
    shutil.rmtree(project)
    work.mkdir()
    for pattern in ("pignn_lightning/**/*.j2", "pignn_lightning/**/*.js", "pignn_lightning/**/*.safetensors"):
        assert len(list(site.glob(pattern))) == len(list(ROOT.glob(pattern))) > 0
    assert (site / "pignn_lightning/conf/model/projected.yaml").is_file() and (site / "bin" / "pignn").is_file()
    if source == "git":  # the same files as the wheel's
        return
    for kernel in ROOT.glob("pignn_lightning/**/*.nbc"):  # which spares compiling them again
        (site / kernel.relative_to(ROOT)).parent.mkdir(exist_ok=True)
        shutil.copy(kernel, site / kernel.relative_to(ROOT))

    environment = os.environ | {"PYTHONPATH": str(site)}
    done = command("train", *TINY, "scenarios=wide", "hydra.run.dir=run", cwd=work, env=environment, drawn=False)
    assert done.returncode == 0, done.stderr
    assert str(site / "pignn_lightning" / "conf") in (work / "run/.hydra/hydra.yaml").read_text()
    assert metrics_in(work / "run")["samples"] == 8
    example = readme_example("hanoi") + "assert heads.shape == (16, 32)"
    for arguments in (["-c", example], [site / "bin" / "pignn", CLEAN, "--output", "out"]):
        done = python(*arguments, cwd=work, env=environment)
        assert done.returncode == 0, done.stderr
    assert float(table(work / "out/heads.csv")["0"]["C"]) == pytest.approx(76.64776, abs=1e-4)


def test_the_public_surface():
    released = {"ConvergenceWarning", "Emulator", "InputError", "Network", "State", "solve"}
    added = {"HydraulicWarning", "Run", "simulate", "fireflow", "criticality", "design", "estimate", "leaks"}
    added |= {"calibrate", "PhysicsInformedModule", "ScenarioDataModule", "ReadingsDataModule", "StateEstimationModule"}
    assert set(pignn_lightning.__all__) == released | added
