"""A functional for a problem that has a tape of its own."""

from __future__ import annotations

from typing import Any

from pyadjoint import ReducedFunctional

from ..tape.internals.repairs import faithful


class SelfContainedFunctional(ReducedFunctional):
    """A functional that is right whichever tape is the working one."""

    def __call__(self, values: Any) -> Any:
        with faithful(self.tape):
            return super().__call__(values)

    def derivative(self, *arguments: Any, **keywords: Any) -> Any:
        with faithful(self.tape):
            return super().derivative(*arguments, **keywords)
