"""How well a model's probabilities name the leaking pipe, beside a guess that favours no pipe."""

import torch
from torch import Tensor

from pignn_lightning.sensors.belief import Belief
from pignn_lightning.sensors.layout import SensorLayout
from pignn_lightning.sensors.scenarios import SensorSamples
from pignn_lightning.studies.estimation.faults import leaky_pipes

SHORTLIST = 10  # The shortlist has this many pipes, which is part of the score's definition.


def leak_scores(layout: SensorLayout, belief: Belief, samples: SensorSamples) -> dict[str, float]:
    """Return the scores over the samples that have a leak. There are none if no sample has one.

    `first` and `shortlist` are the shares in which the leaking pipe is the most probable one, or among the `SHORTLIST`
    most probable. Ties count as if broken by lot. `bits` is the mean information that the probabilities give about
    which pipe it is, which is 0 by chance and negative if they mislead.
    """
    return scores_of_ranks(layout, leak_ranks(layout, belief, samples))


def leak_ranks(layout: SensorLayout, belief: Belief, samples: SensorSamples) -> Tensor:
    """Return three columns for each sample that has a leak.

    They are the true pipe's log probability among the pipes, the number of pipes ahead of it, and the number tied with
    it, itself included.
    """
    pipes = torch.from_numpy(leaky_pipes(layout.network)).to(samples.leak.device)
    leaking = samples.leak < len(layout.network.link_names)
    logits = belief.leak_logits[leaking].double()
    own = logits.gather(1, samples.leak[leaking, None])
    candidates = logits[:, pipes]
    ahead = (candidates > own).sum(dim=1)
    tied = (candidates == own).sum(dim=1)
    return torch.stack([own[:, 0] - candidates.logsumexp(dim=1), ahead, tied], dim=1)


def scores_of_ranks(layout: SensorLayout, ranks: Tensor) -> dict[str, float]:
    """Return what `leak_scores` gives, from the `leak_ranks` of any number of batches."""
    if not len(ranks):
        return {}
    pipes = len(leaky_pipes(layout.network))
    log_probabilities, ahead, tied = ranks.T.contiguous()
    nats = log_probabilities.mean() + torch.tensor(pipes).double().log()
    scores = {"bits": float(nats / torch.tensor(2.0).log())}
    for name, places in (("first", 1), ("shortlist", SHORTLIST)):
        scores[name] = float(((places - ahead) / tied).float().clamp(0, 1).mean())
        scores[f"{name}_by_chance"] = min(places / pipes, 1.0)
    return scores
