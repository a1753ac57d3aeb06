"""What the experiments share: their options, running the Hydra apps, and saving results."""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import psutil
from matplotlib.figure import Figure
from omegaconf import OmegaConf

from pignn_lightning import InputError, Network
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source
from pignn_lightning.evaluation.published import TITLES
from pignn_lightning.files import CONFIG_FOLDER, replacing, write_text
from pignn_lightning.formats.inp.catalog import fetch
from pignn_lightning.formats.inp.shipped import file_or_named

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "docs" / "results"
PAPER_NETWORKS = tuple(name.replace("l_town_c", "l_town_c_authors") for name in TITLES)
FORMAT_VERSION = 1

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUICK_TRAINING = ("trainer.max_epochs=1", "data.scenarios=3", "data.samples=16")
_QUICK_EVALUATION = ("data.scenarios=2", "data.samples=8")


@dataclass(frozen=True)
class Experiment:
    name: str
    quick: bool
    reuse: bool
    jobs: int
    runs: Path
    results: Path

    def run(self, app: str, label: str, *overrides: str) -> dict[str, Any]:
        """Run `train` or `evaluate` as a user would. Returns its metrics, with its time, memory and folder."""
        folder = self.runs / label
        record = folder / "cost.json"
        if not (self.reuse and record.exists()):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            small = (_QUICK_TRAINING if app == "train" else _QUICK_EVALUATION) if self.quick else ()
            arguments = [*overrides, *small, "trainer.enable_progress_bar=false", f"hydra.run.dir='{folder}'"]
            print(app, *overrides, flush=True)
            cost = measured([sys.executable, "-m", f"pignn_lightning.{app}", *arguments], folder / "output.txt")
            write_text(record, json.dumps(cost))
        metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
        return metrics | json.loads(record.read_text()) | {"model_file": folder / "model.safetensors"}

    def part(self, label: str, make: Callable[[], Any]) -> Any:
        """Plain data that `--reuse` keeps."""
        record = self.runs / f"{label}.json"
        if not (self.reuse and record.exists()):
            print(label, flush=True)
            self.runs.mkdir(parents=True, exist_ok=True)
            write_text(record, json.dumps(make()))
        return json.loads(record.read_text())

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        with ThreadPoolExecutor(self.jobs) as pool:
            return list(pool.map(function, items))

    def save(self, figures: dict[str, Figure] | None = None, **tables: Any) -> None:
        record = {"format_version": FORMAT_VERSION, "hardware": hardware(), **tables}
        write_text(self.results / f"{self.name}.json", json.dumps(_rounded(record), indent=1) + "\n")
        for name, figure in (figures or {}).items():
            with replacing(self.results / f"{name}.png") as draft:
                figure.savefig(draft, dpi=100, metadata={"Software": None})
        print(f"Results are in {self.results / self.name}.json")


def start(name: str, body: Callable[[Experiment], None], arguments: Sequence[str] | None = None) -> None:
    """Read an experiment's command line and run it."""
    parser = argparse.ArgumentParser(prog=f"python -m experiments.{name}", description=body.__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny version, which leaves the docs' results alone")
    parser.add_argument("--reuse", action="store_true", help="keep the runs that an earlier call finished")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time; leave at 1 for true timings")
    parser.add_argument("--output", type=Path, help="a folder for runs and results, in place of the usual ones")
    options = parser.parse_args(arguments)
    runs = options.output or ROOT / "outputs" / ("quick" if options.quick else "experiments")
    results = runs if options.quick or options.output else RESULTS
    try:
        body(Experiment(name, options.quick, options.reuse, max(options.jobs, 1), runs.resolve() / name, results))
    except InputError as error:
        sys.exit(f"error: {error}")


def measured(command: list[str], log: Path) -> dict[str, float]:
    """Run a command to its end. Returns its wall time, its CPU time and its peak resident memory."""
    began = time.perf_counter()
    peak = 0
    cpu = 0.0
    with log.open("w") as file, psutil.Popen(command, stdout=file, stderr=subprocess.STDOUT) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
                cpu = sum(process.cpu_times()[:2])
            time.sleep(0.02)
    if process.returncode:
        raise InputError(f"{' '.join(command[1:])} failed:\n{log.read_text()[-2000:]}")
    return {"seconds": time.perf_counter() - began, "cpu_seconds": cpu, "peak_gb": peak / 1e9}


def named_source(name: str, samples: int = 1) -> Source:
    """A network of `conf/network/` under the paper's noise."""
    return Source.named(name, Noise(), samples)


def named_file(name: str) -> Path:
    """A network of `epyt`, or one of `conf/network/` that is downloaded, as it was published."""
    config = Path(CONFIG_FOLDER, "network", f"{name}.yaml")
    source: Any = OmegaConf.load(config) if config.exists() else {}
    return fetch(source["url"], source["sha256"]) if "url" in source else file_or_named(Path(name))


def named_network(name: str) -> Network:
    network = named_source(name).network
    assert isinstance(network, Network)
    return network


def means(metrics: dict[str, Any]) -> dict[str, float]:
    return {name: entry["mean"] for name, entry in metrics["mrae_percent"].items()}


def hardware() -> str:
    name = platform.processor() or platform.machine()
    info = Path("/proc/cpuinfo")
    if info.exists():
        name = next(
            (line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line),
            name,
        )
    return f"{os.cpu_count()} cores, {name}, no GPU, PyTorch {version('torch').partition('+')[0]}"


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value
