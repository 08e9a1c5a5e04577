"""The acoustic lens: the control sets the speed of sound in a damped wave equation."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Cofunction, Function, conditional, dx
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating
from mpi4py import MPI
from ufl.classes import Condition

from ..algebra.parallel import Array
from ..tape.recording import own_tape
from .taping import SelfContainedFunctional
from .wave import Wave, taped_misfit
from .wave_block import Stepper, block_misfit

#: The sources of Clason, Kunisch and Trautmann, whom the paper follows.
SOURCES = [(i / 10 + shift, y) for shift, y in ((0, -0.9), (0.05, -0.8)) for i in range(-9, 9)]


@dataclass(frozen=True)
class AcousticLens:
    """½ ∫∫ (u − u_d)² over the observed region, with the paper's `options` for it.

    `w_exact` is the lens whose state is u_d, or None if a target was given.
    """

    rf: ReducedFunctional
    options: dict[str, Any]
    w_exact: Function | None
    times: Array
    _stepper: Stepper = field(repr=False)

    def pressure(self, w: Function) -> list[Function]:
        """The pressure with the design w, at each of `times`."""
        with stop_annotating():
            return _functions(self._stepper.wave.space, self._stepper.states(w))


def _ricker(t: float) -> float:
    q = (5 * math.pi * (t - 0.1)) ** 2
    return 2 * (1 - 2 * q) * math.exp(-q)


def acoustic_lens(
    n: int = 96,
    steps: int = 256,
    *,
    sources: Sequence[tuple[float, float]] | Callable[..., Any] = tuple(SOURCES),
    wavelet: Callable[[float], float] = _ricker,
    observed: Callable[..., Any] = lambda x, y: y > 1,
    lens: Callable[..., Any] = lambda x, y: (x / 0.6) ** 2 + ((y - 0.4) / 0.3) ** 2 < 1,
    target: Any = None,
    u0: Any = 0.0,
    u1: Any = 0.0,
    c2: float = 20.0,
    contrast: float = 1.0,
    b: float = 1.25e-2,
    sigma: float = 0.25,
    final_time: float = 5.0,
    start: Any = 0.5,
    fast: bool = True,
    schedule: Any = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> AcousticLens:
    """u_tt − div(c2 (1 + contrast w) ∇u) − bΔu_t = f on (−1, 1) × (−1, 2), with n × n cells.

    Functions of (x, y) get the UFL coordinates and return a UFL expression.

    Args:
        n, steps: the cells along each side, and the time steps.
        sources: the positions of unit point sources, or a density as a function of (x, y).
        wavelet: the sources' amplitude as a function of time.
        observed: a condition on (x, y), or a weight.
        lens: a condition on (x, y). Without a `target`, u_d is the state of this design.
        target: u_d, as a number or a function of (x, y, t).
        u0, u1, start: the initial pressure, its rate, and the first design; each is a number
            or a function of (x, y).
        c2, contrast, b, final_time: the constants of the equation above, and its duration.
        sigma: the scheme's stabilisation. From ¼ up, any time step is stable.
        fast: one block with its own adjoint, or if False every solve on the tape.
        schedule: a checkpoint schedule for the tape of `fast=False`.
        comm: the mesh's communicator.
    """
    _check(n, steps, c2, contrast, b, sigma, final_time)
    if fast and schedule is not None:
        raise ValueError("A checkpoint schedule needs the plain tape: pass fast=False with it.")
    times, tau = np.linspace(0, final_time, steps + 1), final_time / steps
    with stop_annotating():
        mesh = fd.RectangleMesh(
            n, n, 1.0, 2.0, originX=-1.0, originY=-1.0, diagonal="right", comm=comm
        )
        space = fd.FunctionSpace(mesh, "CG", 1)
        x, y = fd.SpatialCoordinate(mesh)
        v = fd.TestFunction(space)

        def expression(given: Any, *more: Any) -> Any:
            value = given(x, y, *more) if callable(given) else given
            if isinstance(value, Condition):
                return conditional(value, 1.0, 0.0)
            return fd.Constant(value) if isinstance(value, numbers.Real) else value

        # At cell centres, so that a region that follows the cells is integrated exactly.
        region = Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression(observed))
        if not fd.assemble(region * dx) > 0:
            raise ValueError(
                "The observed region is empty: no cell centre of (-1, 1) x (-1, 2) is in it. "
                "Widen `observed`, or raise n."
            )
        wave = Wave(
            space,
            tau,
            c2,
            contrast,
            b,
            sigma,
            load=fd.assemble(expression(sources) * v * dx)
            if callable(sources)
            else _point_load(space, sources),
            amplitudes=_amplitudes(wavelet, times),
            u0=Function(space).project(expression(u0), solver_parameters={"ksp_rtol": 1e-13}),
            kick=fd.assemble(expression(u1) * v * dx),
            region=region,
        )
        _check_stability(wave, n)
        stepper, w_exact = Stepper(wave), None
        if target is None:
            w_exact = Function(space, name="lens").interpolate(expression(lens))
            u_d = stepper.states(w_exact).copy()
        else:
            t, frame = fd.Constant(0.0), Function(space)
            wanted, u_d = expression(target, t), np.empty((steps + 1, len(frame.dat.data_ro)))
            for row, time in zip(u_d, times, strict=True):
                t.assign(time)
                row[:] = frame.interpolate(wanted).dat.data_ro
        w = Function(space, name="w").interpolate(expression(start))
    with own_tape() as tape:
        if schedule is not None:
            tape.enable_checkpointing(schedule)
        j = block_misfit(stepper, w, u_d) if fast else taped_misfit(wave, w, _functions(space, u_d))
        rf = SelfContainedFunctional(j, Control(w))
    options = {
        "gamma": 7.5e-6,
        "eps0": 1.0,
        "eps_factor": 5.0,
        "stop_when_idle": True,
        "delta0": 1.5,
        "delta_min": 1.14e-5,
        "rho": 1e-4,
        "kappa0": 1e-8,
        "norm": "l1",
        "model": "linear",
        "nonconvex": False,
    }
    return AcousticLens(rf, options, w_exact, times, stepper)


def _check(
    n: int, steps: int, c2: float, contrast: float, b: float, sigma: float, end: float
) -> None:
    if not isinstance(n, numbers.Integral) or n < 2:
        raise ValueError(f"n, the cells along a side, must be a whole number ≥ 2, not {n!r}.")
    if not isinstance(steps, numbers.Integral) or steps < 2:
        raise ValueError(f"Too few time steps: steps must be a whole number ≥ 2, not {steps!r}.")
    for name, value, least in (("c2", c2, 0), ("final_time", end, 0), ("contrast", contrast, -1)):
        if not least < value < math.inf:
            raise ValueError(f"{name} must be a finite number above {least}, not {value!r}.")
    for name, value in (("b", b), ("sigma", sigma)):
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} must be a finite number ≥ 0, not {value!r}.")


def _check_stability(wave: Wave, n: int) -> None:
    """The scheme needs (¼ − σ) τ² a λ ≤ 1, where λ bounds the eigenvalues of M⁻¹K."""
    largest = 24 * ((n / 2) ** 2 + (n / 3) ** 2) * wave.c2 * max(1, 1 + wave.contrast)
    excess = (0.25 - wave.sigma) * wave.tau**2 * largest
    if excess > 1:
        raise ValueError(
            f"Too few time steps for sigma = {wave.sigma}: the scheme may be unstable. Use at "
            f"least {math.ceil(wave.steps * math.sqrt(excess))} steps, or sigma ≥ 0.25."
        )


def _amplitudes(wavelet: Callable[[float], float], times: Array) -> Array:
    values = np.array([wavelet(time) for time in times], dtype=float)
    fine = np.abs([wavelet(time) for time in np.linspace(0, times[-1], 16 * len(times) + 4096)])
    if not np.isfinite(values).all():
        raise ValueError("The wavelet must be finite at every time step.")
    if np.abs(values).max() < 0.01 * fine.max():
        raise ValueError(
            f"Too few time steps: {len(times) - 1} steps miss the wavelet, so the sources would "
            "be silent. Raise steps, or pass a slower wavelet."
        )
    hats = 2 * values[:-1] + values[1:]
    hats[1:] += 2 * values[1:-1] + values[:-2]
    return (times[1] - times[0]) / 6 * hats


def _point_load(space: Any, sources: Any) -> Cofunction:
    points = np.array(sources, dtype=float)
    if not points.size:
        return Cofunction(space.dual())
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(
            "sources must be a list of points, [(x, y), ...], or a function of (x, y)."
        )
    for x, y in points:
        if not (-1 <= x <= 1 and -1 <= y <= 2):
            raise ValueError(f"The source ({x:g}, {y:g}) is outside the mesh, (-1, 1) x (-1, 2).")
    # A tight tolerance: Firedrake's default would let a neighbouring cell claim a point.
    cloud = fd.VertexOnlyMesh(space.mesh(), points, tolerance=1e-10)
    at_points = fd.FunctionSpace(cloud, "DG", 0)
    ones = fd.assemble(fd.TestFunction(at_points) * dx)
    return fd.assemble(fd.interpolate(fd.TestFunction(space), ones))


def _functions(space: Any, rows: Array) -> list[Function]:
    functions = [Function(space, name="pressure") for _ in rows]
    for function, row in zip(functions, rows, strict=True):
        function.dat.data_wo[:] = row
    return functions
