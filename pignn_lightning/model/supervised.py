"""The supervised baseline's loss, the only one that is ever given a simulator's answer."""

from dataclasses import dataclass

from torch import Tensor

from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.loss import logarithm


@dataclass(frozen=True)
class SupervisedLoss:
    """This is the mean absolute difference between the model's flows and EPANET's, relative to the rule's flow scale.

    Args:
        logarithmic: count each sample by the base-10 logarithm of its loss.
    """

    logarithmic: bool = False

    def of(self, estimate: FlowEstimate, progress: float, labels: Tensor | None) -> Tensor:
        """Return each sample's loss.

        `labels` are EPANET's flows, [samples, links]. A sample that it could not solve adds nothing.
        """
        assert labels is not None
        flows = estimate.flows[: labels.shape[1]]
        solved = labels[:, 0].isfinite()
        errors = (flows - labels.T.nan_to_num()).abs().mean(dim=0) / estimate.scale[0]
        return (logarithm(errors) if self.logarithmic else errors) * solved
