"""The forward derivatives in the kernel, against central differences of the solver."""

import numpy as np
import pytest
from helpers.every_device import EVERY_DEVICE
from helpers.support import read

from pignn_lightning import solve
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.tangents import VARIED, Tangents

pytestmark = pytest.mark.filterwarnings("ignore::pignn_lightning.HydraulicWarning")


@pytest.mark.parametrize(
    ("formula", "roughness", "model"), [("H-W", 110, "PDA"), ("D-W", 0.5, "DDA"), ("C-M", 0.012, "PDA")]
)
@pytest.mark.parametrize("closed", [[], ["AB"]])
def test_every_result_against_central_differences(tmp_path, formula, roughness, model, closed):
    text = EVERY_DEVICE.format(formula=formula, roughness=roughness, model=model)
    network = read(tmp_path, text.replace(f"900 100 {roughness} 0 CV", f"900 100 {roughness}"))
    statuses = np.where(np.isin(network.link_names, closed), 0, network.statuses)
    values = [getattr(network, name) for name in VARIED]
    inputs = np.concatenate(values)
    ends = np.cumsum([len(each) for each in values])[:-1]

    def results(rows):
        given = dict(zip(VARIED, np.split(rows, ends, axis=1), strict=True))
        state = solve(network, **given, statuses=statuses, tolerance=1e-12)
        return np.hstack([state.heads, state.flows])

    steps = 1e-5 * np.diag(inputs)
    expected = (results(inputs + steps) - results(inputs - steps)) / 2e-5
    demands = np.stack([2 * network.demands, network.demands])
    tangents = Tangents(network, Conditions.of(network, demands=demands, statuses=statuses))
    responses, variances = tangents.follow(1, np.diag(inputs), inputs)
    sizes = np.sqrt((expected**2).sum(axis=0))
    assert (np.abs(responses - expected) <= 1e-4 * sizes + 1e-8).all()
    np.testing.assert_allclose(np.sqrt(variances), sizes, rtol=1e-4, atol=1e-8)
