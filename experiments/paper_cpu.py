"""The paper's own rule, trained on each of its networks, and which parts of the recipe matter."""

import shutil
from typing import Any

from experiments.common import RESULTS, Experiment, means, start
from pignn_lightning.model.weights import PAPER_WEIGHTS

#: Network, seed and epochs. The first seed of each network gives the shipped weights.
RUNS = (
    ("hanoi", 0, 64),
    ("fossolo", 0, 64),
    ("fossolo", 1, 32),
    ("pescara", 0, 96),
    ("l_town_c_authors", 0, 400),
    ("zhijiang", 0, 128),
)
#: Where a network departs from the one recipe.
CHANGES = {"l_town_c_authors": ("model.loss.delta=0.1",)}
#: Further runs, each from the weights of the one before, as (epochs, δ, learning rate).
FINE_TUNING = {"l_town_c_authors": ((64, 0.5, 3e-4),)}
#: Each leaves one part out of the recipe.
VARIANTS = {
    "the whole recipe": (),
    "Adam in place of SOAP": ("optimizer=adam",),
    "true slopes in f2's gradient": ("model.rule.unit_slopes=false",),
    "gradient through all K steps": ("model.rule.truncate=null",),
    "gradient through q̃ as an input": ("model.rule.f2_gradient=true",),
    "loss at the last step only": ("model.loss.first_iteration=null",),
    "no logarithm": ("model.loss.logarithmic=false",),
    "no ramp, λ at full size": ("model.loss.ramp=0", "model.rule.initial_scale=1"),
}
VARIANT_NETWORK, VARIANT_EPOCHS = "fossolo", 6


def full_run(experiment: Experiment, network: str, seed: int, epochs: int) -> dict[str, Any]:
    label = f"{network}/{seed}"
    chosen = f"network={network}"
    options = "experiment=paper_cpu", chosen, f"seed={seed}", f"trainer.max_epochs={epochs}", *CHANGES.get(network, ())
    trained = experiment.run("train", f"{label}/train", *options)
    seconds = trained["cpu_seconds"]
    for stage, (more, delta, rate) in enumerate(FINE_TUNING.get(network, ())):
        tuning = f"trainer.max_epochs={more}", f"model.loss.delta={delta}", f"model.learning_rate={rate}"
        former = f"weights='{trained['model_file']}'"
        trained = experiment.run("train", f"{label}/tune-{stage}", *options[:3], *tuning, "model.loss.ramp=0", former)
        epochs = epochs + more
        seconds = seconds + trained["cpu_seconds"]
    found = experiment.run("evaluate", f"{label}/evaluate", chosen, f"weights='{trained['model_file']}'")
    if experiment.results == RESULTS and seed == 0:
        PAPER_WEIGHTS.mkdir(exist_ok=True)
        shutil.copyfile(trained["model_file"], PAPER_WEIGHTS / f"{network.removesuffix('_authors')}.safetensors")
    kept = {key: found[key] for key in ("samples", "parameters", "mrae_percent")}
    kept["untrained"] = means(found["untrained"])
    kept["conjugate"] = means(found["conjugate"])
    return {"network": network, "seed": seed, "epochs": epochs, "seconds": seconds, **kept}


def short_run(experiment: Experiment, variant: str) -> dict[str, Any]:
    options = "experiment=paper_cpu", f"network={VARIANT_NETWORK}", f"trainer.max_epochs={VARIANT_EPOCHS}"
    found = experiment.run("train", f"variants/{list(VARIANTS).index(variant)}", *options, *VARIANTS[variant])
    return {"variant": variant, "samples": found["samples"], **means(found)}


def paper_cpu(experiment: Experiment) -> None:
    """Train the paper's rule, scaled down, and run its evaluation protocol. A full run replaces `weights=paper`."""
    runs, variants = (RUNS[:1], []) if experiment.quick else (RUNS, list(VARIANTS))
    experiment.save(
        runs=experiment.map(lambda run: full_run(experiment, *run), runs),
        variants=experiment.map(lambda variant: short_run(experiment, variant), variants),
    )


if __name__ == "__main__":
    start("paper_cpu", paper_cpu)
