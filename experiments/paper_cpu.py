"""Evidence that our copy of the published method learns."""

import shutil

from experiments.common import RESULTS, Experiment, start

WEIGHTS = RESULTS / "paper_cpu.safetensors"  # kept, so that the benchmark can time this rule


def paper_cpu(experiment: Experiment) -> None:
    """Train the paper's own rule, scaled down, on Hanoi, and run the paper's evaluation protocol."""
    trained = experiment.run("train", "train", "experiment=paper_cpu")
    found = experiment.run("evaluate", "evaluate", f"weights='{trained['model_file']}'")
    if experiment.results == RESULTS:
        RESULTS.mkdir(exist_ok=True)
        shutil.copyfile(trained["model_file"], WEIGHTS)
    kept = {key: found[key] for key in ("samples", "parameters", "mrae_percent", "mrae_percent_best_95")}
    experiment.save(training_seconds=trained["seconds"], **kept)


if __name__ == "__main__":
    start("paper_cpu", paper_cpu)
