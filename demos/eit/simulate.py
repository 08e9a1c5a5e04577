"""Random targets, recorded on a finer mesh by a faulty instrument, with drift and noise."""

from dataclasses import replace

import numpy as np
import scipy.ndimage
from firedrake import Function, FunctionSpace

from .files import Recording
from .images import CONDUCTIVE, PIXELS, RESISTIVE, X, Y
from .instrument import UNIT, Instrument, noise
from .tank import CONTACT, ELECTRODES, RADIUS, Tank, disc


def random_target(rng, objects):
    """An image of up to this many objects that keep clear of each other and of the wall."""
    truth = np.zeros((PIXELS, PIXELS), np.uint8)
    free = np.hypot(X, Y) < 0.9 * RADIUS
    for _ in range(500):
        z = (X + 1j * Y) / RADIUS - rng.uniform(-0.7, 0.7, 2) @ [1, 1j]
        z *= np.exp(2j * np.pi * rng.random()) / rng.uniform(0.16, 0.25 + 0.25 / objects)
        if free[inside := _outline(rng, z)].all():
            truth[inside] = rng.choice([RESISTIVE, CONDUCTIVE])
            free &= scipy.ndimage.distance_transform_edt(~inside) > 0.05 * PIXELS
            if scipy.ndimage.label(truth)[1] == objects:
                break
    return truth


def _outline(rng, z):
    """An ellipse, a rectangle, a polygon, a cross or an L, of about unit radius."""
    x, y, thin = np.abs(z.real), np.abs(z.imag), rng.uniform(0.5, 1)
    sides = rng.integers(3, 7)
    normals = np.exp(2j * np.pi * (np.arange(sides) + rng.uniform(-0.1, 0.1, sides)) / sides)
    return [
        np.hypot(x, y / thin) < 1,
        np.maximum(x, y / thin) < 0.9,
        (z[..., None] * normals).real.max(axis=2) < 0.75,
        (np.minimum(x, y) < 0.35) & (np.maximum(x, y) < 1.1),
        (np.maximum(x, y) < 0.9) & (np.minimum(z.real, z.imag) < 0),
    ][rng.integers(5)]


def recordings(rng, truth, n=48):
    """Those of water alone and of the target, with the organisers' patterns."""
    even = np.arange(0, ELECTRODES, 2)
    drives = [(k, (k + 2) % ELECTRODES) for k in even]
    drives += [(k, sink) for sink in even[::4] for k in even if k != sink]
    currents = np.array([UNIT[source] - UNIT[sink] for source, sink in drives])
    pairs = (UNIT[:-1] - UNIT[1:]).T
    device = Instrument.ideal(currents * rng.normal(1, 0.02, (len(drives), 1)), pairs)
    channels = pairs * rng.normal(1, 0.008, len(pairs.T))
    device = replace(device, pairs=channels, gains=rng.normal(1, 0.01, ELECTRODES))

    mesh = disc(n, shifts=rng.normal(0, 0.008, ELECTRODES))
    sigma = Function(FunctionSpace(mesh, "DG", 0))
    corners = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
    x, y = corners.mean(axis=1).T / RADIUS
    kinds = truth[((1 - y) * PIXELS / 2).astype(int), ((1 + x) * PIXELS / 2).astype(int)]
    contact, found = CONTACT * rng.lognormal(0, 1, ELECTRODES), []
    for materials in ([1, 1, 1], [1, 1e-4, 10 ** rng.uniform(1.7, 3)]):
        # The water warms unevenly, and rises as objects go in.
        water = rng.normal(1, 0.02) * (1 + rng.normal(0, 1e-3, 3) @ [x, y, x**2 + y**2])
        sigma.dat.data_wo[sigma.cell_node_map().values[:, 0]] = water * np.take(materials, kinds)
        tank = Tank(mesh, sigma, 2, contact * rng.lognormal(0, 0.3, ELECTRODES))
        gains = device.gains * rng.normal(1, 1e-4, ELECTRODES)
        drifted = replace(device, gains=gains, leak=rng.normal(1e-3, 1e-4, ELECTRODES))
        readings = drifted.read(drifted.potentials(tank.conductance()))
        readings *= rng.normal(1, 5e-4, (len(drives), 1))
        spread = noise(readings, np.abs(readings).max())
        found.append(Recording(currents, pairs, rng.normal(readings, spread)))
    return found
