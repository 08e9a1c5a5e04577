"""The progress table."""

from __future__ import annotations

from ..options import Options
from ..records import Iteration

CHOSEN = ("gamma", "eps0", "eps_factor", "eps_min", "delta0", "delta_min", "kappa0")
HEADER = "  iter        eps     radius             j     energy  predicted     actual  step"
SHAPE_HEADER = "  iter      stage      cells             j   C0 x Per  predicted     actual  step"


class Progress:
    """Prints on one rank, in plain ASCII, so that any batch system's log can take it."""

    def __init__(self, active: bool) -> None:
        self._active = active
        self._level: tuple[int, bool] | None = None

    def say(self, text: str) -> None:
        if self._active:
            print(text, flush=True)

    def settings(self, given: Options, used: Options) -> None:
        end = "until binary" if used.finish == "nodes" else "about a cell"
        chosen = [
            f"{name} = {end if value is None else format(value, '.4g')}"
            for name in CHOSEN
            if getattr(given, name) is None
            for value in [getattr(used, name)]
        ]
        if chosen:
            self.say("Chosen from the problem: " + ", ".join(chosen))

    def row(self, it: Iteration) -> None:
        homotopy = it.stage == "homotopy"
        if (it.level, homotopy) != self._level:
            self._level = it.level, homotopy
            self.say(HEADER if homotopy else SHAPE_HEADER)
        where = f"{it.eps:.3e}" if homotopy else it.stage
        actual = "" if it.actual is None else f"{it.actual:.2e}"
        note = it.outcome
        if not it.convex:
            note += ", non-convex, " + ("no bound" if it.gap is None else f"gap {it.gap:.1%}")
        if it.constraint_values:
            note = f"{note:<10}  limits: " + " ".join(f"{x:.4g}" for x in it.constraint_values)
        self.say(
            f"{it.number:6d} {where:>10} {it.radius:10.3e} {it.j:13.6e} {it.energy:10.3e} "
            f"{it.predicted:10.2e} {actual:>10}  {note}"
        )
