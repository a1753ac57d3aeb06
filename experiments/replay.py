"""The studies' answers on random towns, replayed in EPANET, and the towns' tanks checked by mass balance."""

import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from experiments.common import Experiment, start
from experiments.replaying.checks import STUDIES, UNEXPLAINED, VERDICTS, verdicts

TOWNS = 2000

_PART = 100  # towns, which `--reuse` keeps together


def _replayed(seeds: range) -> list[list[Any]]:
    with tempfile.TemporaryDirectory() as folder:
        return [[seed, *verdict] for seed in seeds for verdict in verdicts(seed, Path(folder))]


def replay(experiment: Experiment) -> None:
    """Count how the answers on each town compare with EPANET's, and list every disagreement that has no known cause."""
    towns = 2 if experiment.quick else TOWNS
    rows = []
    for first in range(0, towns, _PART):
        rows += experiment.part(f"from_{first}", partial(_replayed, range(first, min(first + _PART, towns))))
    counts = Counter((study, verdict) for _, study, verdict, _ in rows)
    experiment.save(
        towns=towns,
        counts={study: {verdict: counts[study, verdict] for verdict in VERDICTS} for study in STUDIES},
        unexplained=[
            {"seed": seed, "study": study, "detail": detail}
            for seed, study, verdict, detail in rows
            if verdict == UNEXPLAINED
        ],
    )


if __name__ == "__main__":
    start("replay", replay)
