"""What the docs and the configs of earlier releases offered is still there. Add to these lists, and never shorten them.

They hold what releases 2796fcd, 1588027, 49c8d51 and 36e0970 had.
"""

from pathlib import Path

import hydra
import pytest
from helpers.support import composed
from omegaconf import OmegaConf

from pignn_lightning.files import CONFIG_FOLDER
from pignn_lightning.hydra_app import settings_of
from pignn_lightning.model.arguments import targets_in
from pignn_lightning.model.descriptions import own_targets
from pignn_lightning.sensors.stock import STOCK

#: Import paths and `_target_`s, under `pignn_lightning`
PATHS = """
ConvergenceWarning Emulator HydraulicWarning InputError Network PhysicsInformedModule ReadingsDataModule Run
ScenarioDataModule State StateEstimationModule calibrate criticality design estimate fireflow leaks simulate solve
train.main evaluate.main gather.main predict.main
research.Corrected research.CosineDecay research.Loss research.OnGraph research.PaperRule research.ProjectedRule
research.RoutedRule research.Samples research.ScenarioDataset research.SensorModel research.StepDecay
research.SupervisedLoss research.UpdateRule research.f2 research.head_loss research.learned_estimate
research.mass_balance research.project research.run_f1
model.paper.PaperRule model.projected.ProjectedRule model.routed.RoutedRule
sensors.corrected.Corrected sensors.corrected.Plain sensors.graphs.GATRes sensors.graphs.OnGraph sensors.loss.SensorLoss
"""

_RULE = """
model.{clip,decay,decay_every,learning_rate,train_iterations,validation_iterations} model.rule.{_target_,layers,width}
model.loss.{delta,demands,first_iteration,logarithmic,ramp,rho}
"""
_ESTIMATOR = "model.{batch_size,clip,decay,decay_every,learning_rate,steps} model.estimator._target_"
_RUN = """
task seed threads iterations weights module._target_ datamodule._target_ logger.name hydra.run.dir hydra.sweep.dir
data.{networks,num_workers,samples,scenarios,seed,test_networks} network.{name,epyt,demand_divisor}
scenarios.{diameter,junction,offset,pattern,simulated,starts}
trainer.{accelerator,devices,enable_progress_bar,log_every_n_steps,max_epochs}
"""
_OPTUNA = "hydra.sweeper.{direction,n_jobs,n_trials,params,sampler.seed,storage,study_name}"

#: Commands that between them choose every config, each with keys that could then be set without a plus sign
COMMANDS = {
    "train network=hanoi model=projected loss=physics optimizer=adam scheduler=step callbacks=none": f"""
        {_RUN} {_RULE} model.rule.use_f2 ckpt_path data.{{batch_size,fresh}} optimizer.{{_target_,fused,lr}}
        loss.{{_target_,delta,demands,logarithmic,ramp,rho}} scheduler.{{_target_,epochs,every,factor}}""",
    "evaluate task=forward network=fossolo scenarios=paper logger=csv trainer=cpu benchmark=forward": f"""
        {_RUN} {_RULE} benchmark.name""",
    "train model=paper network=zhijiang loss=supervised scheduler=cosine logger=wandb": f"""
        {_RULE} model.rule.{{authors,f2_gradient,initial_scale,normalise,truncate,unit_slopes,zero_start}}
        network.{{demand_divisor,reservoir_head}} loss.{{_target_,logarithmic}} scheduler.{{epochs,final}}
        logger.{{entity,group,offline,project,tags}}""",
    "train model=warm network=l_town_c optimizer=soap callbacks=early_stopping trainer=gpu scenarios=wide": f"""
        {_RULE} model.rule.warm network.{{behind_tank,demand_multiplier,reservoir_head}} scenarios.{{diameter,junction}}
        optimizer.{{betas,lr,precondition_frequency,weight_decay}}
        callbacks.early_stopping.{{_target_,min_delta,monitor,patience}}""",
    "train model=routed network=pescara trainer=ddp logger=tensorboard hydra/launcher=slurm": f"""
        {_RULE} model.rule.{{conjugate,hops,pooled}} network.{{demand_divisor,sha256,url}}
        hydra.launcher.{{array_parallelism,cpus_per_task,gpus_per_node,max_num_timeout,mem_gb,nodes,partition}}
        hydra.launcher.{{tasks_per_node,timeout_min}}""",
    "train experiment=paper network=l_town_c_authors": "network.{feed,offset_pattern,pattern_step} model.rule.authors",
    "train experiment=paper_cpu network=kl": "network.epyt model.rule.truncate",
    "train experiment=universal network=synthetic": "network.{elements,junctions}",
    "train experiment=routed": "trainer.check_val_every_n_epoch",
    "train experiment=optuna network=balerma": _OPTUNA,
    "train task=sensors network=modena model=corrected sensors=random scenarios=faults loss=sensors": f"""
        {_ESTIMATOR} model.estimator.{{depth,width}} baselines network.{{sha256,url}} sensors.{{placement,seed,share}}
        data.{{batch_size,fresh,samples,scenarios,seed,validation}} loss.{{_target_,leaks,physics,spreads}}
        scenarios.{{closure_chance,demand_spread,dropout,flow_noise,largest_leak,leak_chance,pressure_noise}}
        scenarios.{{roughness_spread,smallest_leak,total_spread,unknown_states}}""",
    "evaluate task=sensors network=net3 model=plain sensors=informative scenarios=no_faults": f"""
        {_ESTIMATOR} model.estimator.{{depth,width}} sensors.share scenarios.leak_chance weights""",
    "train task=sensors network=l_town model=graph loss=sensors_physics": f"""
        {_ESTIMATOR} model.estimator.physics model.estimator.network.{{hidden_channels,jk,num_layers}} loss.physics""",
    "train task=sensors network=file network.path=a.inp model=gatres sensors=table sensors.path=a.csv": f"""
        {_ESTIMATOR} model.estimator.physics model.estimator.network.{{depth,width}} network.encoding""",
    "train task=sensors model=own_estimator model.estimator._target_=pignn_lightning.research.Corrected": _ESTIMATOR,
    "train task=sensors model=own_graph model.estimator.network=null": f"{_ESTIMATOR} model.estimator.physics",
    "train experiment=sensors_optuna": f"{_OPTUNA} baselines",
}


def expanded(keys):
    """The keys in a text, where a.{b,c} stands for a.b and a.c."""
    for word in keys.split():
        stem, _, endings = word.partition("{")
        yield from (stem + ending for ending in endings.removesuffix("}").split(","))


def has(config, key):
    for part in key.split("."):
        if not isinstance(config, dict) or part not in config:
            return False
        config = config[part]
    return True


def test_every_released_path_can_be_imported():
    assert [path for path in PATHS.split() if not callable(hydra.utils.get_object(f"pignn_lightning.{path}"))] == []


def test_stored_weights_may_name_the_released_models():
    targets = [f"pignn_lightning.{path}" for path in PATHS.split()]
    rules = [target for target in targets if target.endswith(("PaperRule", "ProjectedRule", "RoutedRule"))]
    assert len(rules) == 6 and own_targets([{"_target_": target} for target in rules]) == []
    assert {target for target in targets if ".corrected." in target or ".graphs." in target} <= STOCK.keys()


@pytest.mark.parametrize("command", COMMANDS)
def test_released_configs_compose_with_all_their_keys(command):
    app, *overrides = command.split()
    config = composed(app, *overrides, with_hydra=True)
    plain = OmegaConf.to_container(config)
    assert [key for key in expanded(COMMANDS[command]) if not has(plain, key)] == []
    del plain["hydra"]
    settings = settings_of(app, OmegaConf.create(plain))
    assert all(callable(hydra.utils.get_object(target)) for target in targets_in(settings.plain()))


def test_the_commands_choose_every_config():
    """So a config that is added must be listed here, and is then kept."""
    chosen = {word.replace("=", "/") for command in COMMANDS for word in command.split()}
    offered = {
        path.relative_to(CONFIG_FOLDER).with_suffix("").as_posix() for path in Path(CONFIG_FOLDER).rglob("*.yaml")
    }
    assert offered - chosen == {"common"}
