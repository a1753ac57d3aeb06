"""The two methods that learn nothing, beside which every learned rule is measured."""

from pignn_lightning.model.conjugate import ConjugateRule
from pignn_lightning.model.rule import UpdateRule

#: The controls' labels, by their keys in `metrics.json`, which are also their values of `weights`.
LABELS = {"untrained": "the same rule untrained", "conjugate": "conjugate gradients"}

Controls = dict[str, UpdateRule]


def controls_for(rule: UpdateRule, untrained: UpdateRule) -> Controls:
    """Return a rule's controls. A rule that is itself a control stands for it, and is then measured once."""
    conjugate = rule if isinstance(rule, ConjugateRule) else ConjugateRule.beside(rule)
    return {"untrained": untrained, "conjugate": conjugate}
