"""The speed of a pump that is opened with no speed given. As in EPANET, a stopped pump then runs at full speed."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.operation import Action

#: The relative speed at which a pump follows its curve as the file gives it.
FULL_SPEED = 1.0


def speeds_when_opened(speeds: ArrayLike, opened: ArrayLike = True) -> NDArray[np.float64]:
    """Return new speeds, in which each stopped pump that `opened` marks has full speed. The others keep theirs."""
    stopped = np.equal(speeds, 0)
    return np.where(np.logical_and(stopped, opened), FULL_SPEED, speeds)


def speed_of_action(action: Action) -> float:
    """Return the speed that an action gives a pump. With no setting, closing stops it and opening gives full speed."""
    if action.setting is not None:
        return action.setting
    return 0.0 if action.status == CLOSED else FULL_SPEED
