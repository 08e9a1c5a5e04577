"""A requirement that the shape stage holds by a penalty, and the ramp of its weight."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...objective.terms import Term

if TYPE_CHECKING:
    from .stage import ShapeStage

#: A weight rises by this factor, once a step predicts less than the share of its term's value.
GROWTH, SETTLED = 3.0, 0.02


@dataclass(frozen=True)
class Ramp:
    """A penalty's weight, and how often that has been raised."""

    weight: float = 0.0
    rises: int = 0


class Penalty(ABC):
    """Its weight begins low, so that the shape can move far, and rises while it is missed.

    Its ramp has the place `number` in the stage's state.
    """

    def __init__(self, stage: ShapeStage, number: int) -> None:
        self.stage, self._number = stage, number

    @abstractmethod
    def terms(self) -> list[Term]:
        """What it adds to the objective. That is nothing if it has not been asked for."""

    @abstractmethod
    def first_weight(self) -> float: ...

    @abstractmethod
    def most_rises(self) -> int: ...

    @abstractmethod
    def is_missed(self) -> bool: ...

    def trim(self) -> bool:
        """Meet it with no rise, if a shape at rest needs only a touch. Tell whether that did."""
        return False

    def after_a_rise(self) -> None:
        """Remove what no weight would. As a rule there is nothing."""
        return

    @property
    def ramp(self) -> Ramp:
        return self.stage.state.ramps[self._number]

    def value(self) -> float:
        """That of its first term, which measures the miss."""
        return sum(term.value(self.stage.cut) for term in self.terms()[:1])

    def begin(self) -> None:
        if self.terms():
            self._take(Ramp(self.first_weight()))

    def press(self, predicted: float) -> None:
        """After a step that predicted this gain: raise the weight, if that is due."""
        at_rest, can_rise = self.stage.state.at_rest, self.ramp.rises < self.most_rises()
        settled = at_rest or (can_rise and predicted < SETTLED * self.value())
        if settled and self.is_missed() and not (at_rest and self.trim()) and can_rise:
            self._take(Ramp(GROWTH * self.ramp.weight, self.ramp.rises + 1))
            self.stage.wake_gently()
            self.after_a_rise()

    def _take(self, ramp: Ramp) -> None:
        state = self.stage.state
        state.ramps = [ramp if k == self._number else old for k, old in enumerate(state.ramps)]
