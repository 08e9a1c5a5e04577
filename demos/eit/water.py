"""The check that the model fits the water alone. Without that, no image means anything."""

import numpy as np
from firedrake import Constant

from .files import BadData, other_order
from .instrument import Instrument
from .tank import Tank, disc

#: The share of its readings that the calibrated model may miss. It misses 1.4% of the challenge's.
LARGEST_MISS = 0.05


def check(reference):
    """Raise `BadData` unless this recording is of a round tank of water."""
    water = Tank(disc(12), Constant(1)).conductance()
    ideal, readings = Instrument.ideal(reference.currents, reference.pairs), reference.readings
    expected = ideal.read(ideal.potentials(water))
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            device = ideal.calibrated(water, readings)
            miss = _miss(device.read(device.potentials(water)), reference)
    except (FloatingPointError, np.linalg.LinAlgError):
        miss = 1.0
    if not miss <= LARGEST_MISS:
        cause = other_order(readings, expected) or (
            "Check that it has no objects, and that Injref and Mpat are those of Uelref, with the "
            "electrodes in their order around the tank"
        )
        raise BadData(f"ref.mat is not fitted by water alone: {miss:.0%} is missed. {cause}.")


def _miss(model, reference):
    """Of the readings that are believed: those of electrodes that carry no current."""
    currents = np.abs(reference.currents)
    driven = (currents > 0.5 * currents.max(axis=1, keepdims=True)) @ np.abs(reference.pairs) > 0
    kept = np.isfinite(reference.readings) & ~driven
    return np.linalg.norm((model - reference.readings)[kept]) / np.linalg.norm(
        reference.readings[kept]
    )
