"""The paper's task for `train` and `evaluate`: heads and flows from known demands, learned from the physics alone."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from pignn_lightning.data.datamodule import ScenarioDataModule
from pignn_lightning.data.scenarios import has_patterns
from pignn_lightning.errors import InputError, listing
from pignn_lightning.evaluation.benchmark.comparison import BenchmarkComparison
from pignn_lightning.evaluation.benchmark.provenance import training_networks
from pignn_lightning.evaluation.benchmark.suite import SUITES
from pignn_lightning.evaluation.controls import LABELS, Controls, controls_for
from pignn_lightning.evaluation.summary import summarise
from pignn_lightning.model import weights as weight_files
from pignn_lightning.model.conjugate import ConjugateRule
from pignn_lightning.model.descriptions import OWN, describe, own_targets, rebuilt
from pignn_lightning.model.projected import ProjectedRule
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.model.shipped import ROUTED, SHIPPED
from pignn_lightning.reports.training import benchmark as benchmark_report
from pignn_lightning.reports.training.figures import Curves
from pignn_lightning.reports.training.forward import write_results
from pignn_lightning.reports.training.page import RunResults
from pignn_lightning.training import parts
from pignn_lightning.training.module import PhysicsInformedModule
from pignn_lightning.training.settings import Settings, TrainingSettings, forward_arguments
from pignn_lightning.training.task import Task

_SLOW_WORK = 1e10  # parameters times steps, above which a run says that it is slow; the paper's recipe is 3e10
_ONE_THREAD_WIDTH = 32  # up to this width of f1, a second thread costs more than it gives


class ForwardTask(Task[Settings]):
    group = "rule"

    @property
    def is_benchmarked(self) -> bool:
        return self.settings.benchmark is not None

    @property
    def is_benchmarked_alone(self) -> bool:
        return self.is_benchmarked and not isinstance(self.settings, TrainingSettings)

    def data(self, split: str) -> ScenarioDataModule:
        settings = self.settings
        if self.is_benchmarked_alone:
            self._refuse_own_samples()
        options = settings.data.model_dump() | settings.scenarios.model_dump()
        group = settings.network.model_dump(exclude_none=True)
        networks = options.pop("networks")
        unseen = options.pop("test_networks")
        if networks and self.job.typed("network") and settings.network.name not in networks:
            raise InputError("The settings of network have no effect beside data.networks. Add it to that list.")

        def chosen(names: list[str]) -> dict[str, Any]:
            """Return the networks of a list by their names.

            The network of the config group keeps its settings in a list.
            """
            if len(set(names)) < len(names):
                raise InputError(f"List each network once: {', '.join(names)}.")
            return {name: group if name == settings.network.name else self.job.located(name) for name in names}

        options |= {"test_networks": chosen(unseen), "shuffle_seed": settings.seed, "split": split}
        trained = chosen(networks) if networks else [group]
        data = parts.build("datamodule", settings.datamodule, ScenarioDataModule, trained, **options)
        for source in data._sources.values():
            if source.network is None:
                continue
            for note in source.network.notes:
                print(note)
            if has_patterns(source.network) and self.job.typed("scenarios.pattern"):
                print(f"scenarios.pattern has no effect on {source.name}, whose demands follow the file's patterns.")
        return data

    def _refuse_own_samples(self) -> None:
        fixed = ("data.", "scenarios", "iterations", *(() if self.settings.weights == "paper" else ("network",)))
        if typed := [key for prefix in fixed for key in self.job.typed(prefix)]:
            raise InputError(f"{typed[0]} has no effect, since the benchmark fixes its networks, its samples and K.")

    def arguments(self) -> dict[str, Any]:
        return forward_arguments(self.settings.plain())

    def model(self, weights: str | None, data: ScenarioDataModule, resuming: bool) -> UpdateRule:
        """Return the rule that the weights stand for.

        A file decides its model's size. The weights of a stock rule may also start a subclass that they fit.
        """
        choice = weights or "shipped"
        fresh = self._new_rule()
        if choice == "untrained":
            return fresh
        if choice == "conjugate":
            return self._conjugate(fresh)
        stored = weight_files.read_stored(self._path(choice, data))
        if stored.description["name"] != OWN and own_targets(fresh.config):
            mismatch = f"weights={choice} belong to model={stored.rule().title}, but this run has model={fresh.title}."
            return stored.into(fresh, f"{mismatch} They do not fit its shape.")
        rule = stored.rule(parts.classes_in("model.rule", fresh.config))
        if not resuming:
            asked = isinstance(self.settings, TrainingSettings) or "model" in self.job.typed("model")
            same_kind = not asked or _family(rule) == _family(fresh)
            self.refuse_unused(describe(rule)["settings"], same_kind, choice, rule.title)
        return rule

    def _conjugate(self, fresh: UpdateRule) -> UpdateRule:
        if isinstance(self.settings, TrainingSettings):
            raise InputError("weights=conjugate is a classical method with nothing to train. Give it to evaluate.")
        if not isinstance(fresh, ProjectedRule):
            raise InputError(f"weights=conjugate needs model=projected or warm, but this run has model={fresh.title}.")
        return ConjugateRule.beside(fresh)

    def _path(self, choice: str, data: ScenarioDataModule) -> Path:
        if choice == "paper" and len(data._sources) > 1:
            raise InputError("weights=paper are a model for each network. Take one at a time, as in -m network=a,b.")
        if choice == "paper":
            return weight_files.paper_weights(data._trained_on[0])
        if choice == "routed":
            return ROUTED
        return SHIPPED if choice == "shipped" else Path(choice).expanduser()

    def _new_rule(self) -> UpdateRule:
        torch.manual_seed(self.settings.seed)
        rule = parts.build("model.rule", self.settings.model.rule, UpdateRule)
        rule.config = self.settings.model.rule
        return rule

    def untrained(self, rule: UpdateRule) -> UpdateRule:
        """Return the same rule with the weights that a new run would begin with: the control for what training adds."""
        if rule.config == self.settings.model.rule or isinstance(rule, ConjugateRule):
            return self._new_rule().eval()
        torch.manual_seed(self.settings.seed)  # a file described it, so it is rebuilt without importing what that names
        return rebuilt(describe(rule), parts.classes_in("model.rule", self.settings.model.rule), "The model").eval()

    def _controls(self, rule: UpdateRule, weights: str) -> Controls:
        return controls_for(rule, rule if weights == "untrained" else self.untrained(rule))

    def stored_config(self, module: PhysicsInformedModule) -> dict[str, Any]:
        return module.rule.config

    def _suited_threads(self, module: PhysicsInformedModule) -> int | None:
        return 1 if module.rule.settings.get("width", 0) <= _ONE_THREAD_WIDTH else None

    def describe(self, module: PhysicsInformedModule, steps: int) -> str:
        parameters = sum(weight.numel() for weight in module.rule.parameters())
        said = f"Training model={module.rule.title} ({parameters:,} parameters) for {steps:,} steps."
        if module.rule.supervised:
            said += " It is supervised: EPANET's flows train it."
        if self.settings.trainer.accelerator == "cpu" and parameters * steps > _SLOW_WORK:
            said += (
                "\nOn a CPU this takes from many hours to days. experiment=paper_cpu is the paper's rule scaled "
                "down, and the default model trains in minutes."
            )
        return said

    def save(self, path: Path, module: Any, data: ScenarioDataModule, training: dict[str, Any]) -> None:
        names = [data._sources[name].name for name in data._trained_on]  # These names have no part of the user's paths.
        network = self.settings.network.name if self.settings.data.networks is None else ", ".join(names)
        if self.settings.weights not in (None, "untrained"):  # fine-tuning has not made the earlier networks unseen
            with suppress(InputError):  # a resumed run no longer needs that file
                names += [Path(name).name for name in training_networks(self._path(str(self.settings.weights), data))]
        weight_files.save_weights(
            path, module.rule, {"network": network, "networks": [*dict.fromkeys(names)], **training}
        )

    def report(self, module: Any, data: Any, about: dict[str, Any], history: list[dict[str, float]]) -> RunResults:
        rule = module.rule.cpu().eval()
        about = about | {"iterations": self.settings.iterations}
        about.pop("training_cpu_seconds", None)  # so that the same seed gives the same file
        if untested := [name for name in data._sources if name not in module._errors]:
            print(f"trainer.limit_test_batches leaves out {listing(untested)}.")
        controls = self._controls(rule, about["weights"])
        curves = Curves(history, {key: said.long for key, said in module._captions().items()})
        summary = summarise(about, module._errors, rule, controls, data)
        write = partial(write_results, self.job.folder, summary, curves)
        if not self.is_benchmarked:
            return write({})
        scored = self._scored(rule, about, self.job.folder / "benchmark", self.job.folder / "model.safetensors")
        tested = write({"benchmark": scored.metrics["benchmark"]})
        return replace(
            tested,
            figures={**tested.figures, **{f"benchmark/{name}": each for name, each in scored.figures.items()}},
            text=f"{tested.text}\n\n{scored.text}",
            objective=scored.objective,
            controls=tested.controls | scored.controls,
        )

    def benchmark(self, module: Any, data: Any, about: dict[str, Any]) -> RunResults:
        path = None if about["weights"] in LABELS else self._path(about["weights"], data)
        return self._scored(module.rule.cpu().eval(), about, self.job.folder, path)

    def _scored(self, rule: UpdateRule, about: dict[str, Any], folder: Path, weights: Path | None) -> RunResults:
        """Run the benchmark, and write its results. `weights` is the rule's file, if it has one."""
        assert self.settings.benchmark is not None
        suite = SUITES[self.settings.benchmark.name]
        trained_on = training_networks(weights) if weights else []
        controls = self._controls(rule, about["weights"])
        comparison = BenchmarkComparison.of(rule, controls, suite, trained_on)
        about = {key: value for key, value in about.items() if key not in ("split", "iterations")}
        return benchmark_report.write_results(folder, about, rule, comparison)


def _family(rule: UpdateRule) -> tuple[str, str | None]:
    """Return what tells one kind of rule from another.

    The projected rule's cold and warm starts are one family, within which a file decides.
    """
    return type(rule).name, rule.settings.get("f1")
