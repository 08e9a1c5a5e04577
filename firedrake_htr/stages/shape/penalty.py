"""What the shape stage asks of a requirement that it holds by a penalty."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from ...objective.terms import Term

if TYPE_CHECKING:
    from .stage import ShapeStage

#: A weight rises once a step predicts less than this share of its term's value.
SETTLED = 0.02


class Penalty(ABC):
    """Its weight begins low, so that the shape can move far, and rises while it is missed.

    The weight is kept in the stage's state.
    """

    def __init__(self, stage: ShapeStage) -> None:
        self.stage = stage

    @abstractmethod
    def terms(self) -> list[Term]:
        """What it adds to the objective. That is nothing if it has not been asked for."""

    @abstractmethod
    def begin(self) -> None:
        """Take the first weight."""

    @abstractmethod
    def press(self, predicted: float) -> None:
        """After a step that predicted this gain: raise the weight, if that is due."""
