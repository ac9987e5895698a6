"""The devices that the planner selects for an interruption study."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Placement:
    """The result of a device placement.

    Attributes:
        devices: A DataFrame with a row for each device, in the order in which to build them: its kind,
            location and cost, its `gain` in the objective, and the system's indices once it is built.
        objective: The key of the index that was lowered.
        candidates: How many devices there were to choose from.
        is_proven_best: Whether no other set within the number or the budget can be better.
        confirmed: The system's indices from a full run with all the devices built.
    """

    devices: pd.DataFrame
    objective: str
    candidates: int
    is_proven_best: bool
    confirmed: dict[str, Any]
