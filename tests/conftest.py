import gc
import os

import pytest
import torch
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from pignn_lightning import predict
from pignn_lightning.hydraulics.kernels import cache
from pignn_lightning.reports import page

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
# Hypothesis also draws the numbers that it finds in any loaded source, so each edit would change the seeded examples.
providers._get_local_constants = lambda: providers._local_constants


#: The files that are run first, in this order. The sweeps need few kernels, so one worker runs them while the other
#: compiles. The other long files follow, so that neither worker is left with one at the end.
_FIRST = """
test_sweeps test_adjoint test_simulate test_processes test_resuming test_experiments test_training test_research
test_tutorials test_packaging
"""


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(_FIRST.split())}
    items.sort(key=lambda item: (places.get(item.path.stem, len(places)), item.path.name))


def pytest_collection_finish():
    """Every full collection of garbage would otherwise walk the libraries' objects, for a third of a second."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory):
    """No test touches the user's cache or W&B account, or reaches the network."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")] + ["HYDRA_FULL_ERROR"]:
            patch.delenv(name, raising=False)
        patch.setenv("PIGNN_CACHE", str(home / "cache"))
        patch.setenv("NETRC", str(home / "netrc"))
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        for name in ("CONFIG", "CACHE", "DATA"):
            patch.setenv(f"WANDB_{name}_DIR", str(home / "wandb"))
        torch.set_num_threads(1)
        cache._announce()  # it speaks once in a process, so no test that reads stderr meets it
        yield


@pytest.fixture
def reports():
    """The content of each report that `pignn` has written."""
    return []


@pytest.fixture
def pignn(tmp_path, capsys, monkeypatch, reports):
    """Run the command in process. Keyword arguments are tables, given as their content.

    Drawing a report takes longer than most of these jobs, so its file is left empty unless it is to be `drawn`.
    """
    draw = page.write

    def call(network, *options, command="", status=0, drawn=False, **contents):
        def write(report, network, path):
            reports.append(report)
            return draw(report, network, path) if drawn else path.touch()

        monkeypatch.setattr(page, "write", write)
        for name, content in contents.items():
            (tmp_path / f"{name}.csv").write_bytes(content.encode() if isinstance(content, str) else content)
            options += (f"--{name.replace('_', '-')}", str(tmp_path / f"{name}.csv"))
        code = predict.main([*command.split(), str(network), "--output", str(tmp_path / "out"), *map(str, options)])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed.err if status == 2 else printed.out + printed.err

    return call
