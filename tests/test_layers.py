"""The package's parts import one another in one direction, and the tests share code through `helpers/` alone."""

import ast
import graphlib

from helpers.support import ROOT

#: The parts from the bottom up. A part imports only from those before it, inside functions too. A module belongs to
#: the longest name that it begins with.
LAYERS = """
errors wording files configs formats.text network data.synthetic reports hydraulics simulation formats.inp
formats.tables studies.planning studies.measurements studies.calibration studies.estimation studies.leakage
model emulator data evaluation reports.training training.cluster training
sensors reports.training.sensors sensors.task research
reports.clock reports.tables reports.page reports.outcomes reports.predict reports.simulate reports.planning
reports.measured reports.calibrate reports.estimate reports.leaks
commands hydra_app train evaluate evaluation.sweeps gather predict __init__
"""
#: The modules that the first task, which learns from physics alone, is run or imported by.
FIRST_TASK = ("training.forward", "training.runs", "training.module", "data.datamodule", "emulator")


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def import_graph():
    """Each module of the package, with the modules of the package that it imports."""
    package = ROOT / "pignn_lightning"
    paths = {".".join(path.relative_to(package).with_suffix("").parts): path for path in package.rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        ours = [name.partition(".")[2] for name in imports_of(path) if name.startswith("pignn_lightning.")]
        graph[module] = {name if name in paths else name.rpartition(".")[0] for name in ours}
    return graph


def rank(module):
    layers = LAYERS.split()
    owners = [layer for layer in layers if f"{module}.".startswith(f"{layer}.")]
    assert owners, f"{module} belongs to no layer"
    return layers.index(max(owners, key=len))


def test_imports_go_one_way():
    graph = import_graph()
    graphlib.TopologicalSorter(graph).prepare()  # This raises an error if the imports form a circle.
    upwards = [(module, other) for module, others in graph.items() for other in others if rank(other) > rank(module)]
    assert upwards == []


def test_the_first_task_imports_no_study():
    graph = import_graph()
    reached = list(FIRST_TASK)
    for module in reached:
        reached += graph[module] - set(reached)
    assert "hydraulics.laws" in reached
    assert [module for module in reached if module.startswith("studies.")] == []


def test_no_test_file_imports_another():
    paths = list((ROOT / "tests").rglob("*.py"))
    test_files = {path.stem for path in paths if path.stem.startswith("test_")}
    importing = [(path.name, name) for path in paths for name in imports_of(path) if test_files & set(name.split("."))]
    assert importing == []
