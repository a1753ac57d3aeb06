"""The README's example in Python, which in full trains the paper's model for ten minutes."""

import re

from helpers.support import ROOT

_PREAMBLE = """
import lightning

limits = {f"limit_{stage}_batches": 1 for stage in ("train", "val", "test", "predict")}
cut = limits | {"max_epochs": 1, "num_sanity_val_steps": 0}
lightning.Trainer = lambda full=lightning.Trainer, **given: full(**given | cut)
"""


def readme_example(network):
    """As written, but on this network, with four samples in a scenario and one batch in each stage."""
    (code,) = re.findall(r"```python\n(import lightning.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    return _PREAMBLE + code.replace('"pescara"', repr(network)).replace("samples=96", "samples=4")
