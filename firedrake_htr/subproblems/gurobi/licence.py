"""Finding out quickly whether Gurobi can take a problem, and holding its licence."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: The seconds to wait for a licence server.
PATIENCE = 20


class GurobiUnavailable(RuntimeError):
    """Gurobi is not installed, or its licence does not cover the problem."""


def imported() -> Any:
    try:
        import gurobipy
    except ImportError as error:
        raise GurobiUnavailable("gurobipy is not installed") from error
    return gurobipy


@contextmanager
def licensed_model(variables: int) -> Iterator[tuple[Any, Any]]:
    """A silent environment, and an empty model that may grow to this size. Leaving frees both."""
    gurobipy = imported()
    with gurobipy.Env(empty=True) as env:
        try:
            env.setParam("OutputFlag", 0)
            env.setParam("ServerTimeout", PATIENCE)
            env.setParam("CSQueueTimeout", PATIENCE)
            env.start()
        except gurobipy.GurobiError as error:
            raise GurobiUnavailable(f"Gurobi's licence does not work: {error}") from error
        _check_size(gurobipy, env, variables)
        with gurobipy.Model(env=env) as model:
            yield env, model


def _check_size(gurobipy: Any, env: Any, variables: int) -> None:
    """Solve empty quadratic models of growing size, so that a refusal comes cheaply."""
    size = 0
    try:
        with gurobipy.Model(env=env) as probe:
            while size < variables:
                added = min(variables - size, 100 + 10 * size)
                x = probe.addMVar(added)
                probe.setObjective(x[0] * x[0])
                probe.optimize()
                size += added
    except gurobipy.GurobiError as error:
        if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
            why = f"Gurobi's size-limited licence does not cover {variables} variables"
        else:
            why = f"Gurobi refused a model: {error}"
        raise GurobiUnavailable(why) from error
