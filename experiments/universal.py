"""Making the shipped model."""

import shutil

from experiments.common import RESULTS, Experiment, start
from pignn_lightning.model.shipped import SHIPPED


def universal(experiment: Experiment) -> None:
    """Train on synthetic networks alone. A full run into the usual folders replaces the shipped weights."""
    trained = experiment.run("train", "train", "experiment=universal")
    if experiment.results == RESULTS:
        shutil.copyfile(trained["model_file"], SHIPPED)
    experiment.save(
        training_seconds=trained["seconds"],
        parameters=trained["parameters"],
        bytes=trained["model_file"].stat().st_size,
    )


if __name__ == "__main__":
    start("universal", universal)
