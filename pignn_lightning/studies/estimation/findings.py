"""The findings about a whole record, as data frames in SI units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.placement import Choice
from pignn_lightning.studies.estimation.tally import Tally


def flagged_frame(tally: Tally, header: str, labels: Any) -> pd.DataFrame:
    """Return a row for each reading that was set aside. `labels` has a label for each row of the record."""
    rows, columns = np.nonzero(tally.flagged)
    sensors = [tally.record.sensors[column] for column in columns]
    texts = {"sensor": "name", "element": "element", "quantity": "quantity"}
    return pd.DataFrame(
        {
            header: pd.Index(labels)[rows],
            **{
                name: pd.Series([getattr(each, field) for each in sensors], dtype=object)
                for name, field in texts.items()
            },
            "reading": tally.record.readings[rows, columns],
            "estimate": tally.estimates[rows, columns],
            "normalised_residual": tally.residuals[rows, columns],
        }
    )


def junction_frame(tally: Tally) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "junction": tally.network.junction_names,
            "mean_pressure": tally.pressures,
            "head_sd": tally.deviations,
            "head_sd_without_readings": tally.unaided_deviations,
            "uninformed": tally.uninformed,
        }
    )


def logger_frame(network: Network, choices: Sequence[Choice]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "junction": pd.Series([network.node_names[each.junction] for each in choices], dtype=object),
            "head_sd_before": np.array([each.before for each in choices]),
            "head_sd_after": np.array([each.deviation for each in choices]),
        }
    )
