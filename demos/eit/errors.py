"""All that a calibrated model still misses of a recording, as one Gaussian error.

The sizes are fitted to the residuals of the challenge's training data: see docs/benchmarks.md.
"""

import numpy as np

from .instrument import UNIT, whitened

#: Drift between two recordings: of each pattern's strength, and each electrode's gain, leak and
#: logarithm of its contact impedance; and of the reference's own misfit.
STRENGTH, GAIN, LEAK, CONTACT, OFFSET = 1e-3, 1e-4, 1.5e-4, 1.0, 0.3
#: The water's unevenness, as in `Tank.roughness`. It also keeps the readings near the electrodes
#: from outweighing the rest, which would make the misfit very stiff.
ROUGH = 2e-3
#: Faults that distort what the objects change: of each pattern's and each reading's gain, and of
#: each electrode's place, in pitches.
DISTORTION = 8e-3


class Errors:
    """`tank` must hold water. `offset` is the reference less the model, and `change` the recording
    less the reference."""

    def __init__(self, tank, device, weights, offset, change):
        self._weights, water = weights, tank.conductance()
        strengths, gains = device.faults(water)
        roughness = tank.roughness()
        rough = whitened(weights, device.responses(water, roughness))
        drifts = [
            STRENGTH * strengths,
            GAIN * gains,
            LEAK * device.responses(water, UNIT[:, None] * UNIT),
            CONTACT * device.responses(water, tank.contact_derivatives()),
            OFFSET * offset[None],
        ]
        drifts = whitened(weights, np.concatenate(drifts))

        # A linear fit tells well enough what the objects change.
        scaling = whitened(weights, strengths.sum(axis=0))
        fit = np.vstack([0.1 * rough, drifts, scaling])
        amounts = np.linalg.solve(fit @ fit.T + np.eye(len(fit)), fit @ whitened(weights, change))
        objects = np.tensordot(0.1 * amounts[: len(rough)], roughness, 1)
        distortions = whitened(weights, DISTORTION * _distortions(device, water, objects))

        modes = np.vstack([drifts, ROUGH * rough, distortions])
        variances, mixtures = np.linalg.eigh(modes @ modes.T)
        variances, mixtures = variances[variances > 0.01], mixtures[:, variances > 0.01]
        self._modes = (mixtures / np.sqrt(variances)).T @ modes
        self._damping = 1 - 1 / np.sqrt(1 + variances)

    def white(self, readings):
        """A vector whose errors are independent, with unit variance."""
        return self._damped(whitened(self._weights, readings))

    def pulled(self, slope):
        """A derivative in that vector, as one in the readings."""
        return (self._damped(slope).reshape(len(self._weights), 1, -1) @ self._weights)[:, 0]

    def _damped(self, x):
        return x - (self._damping * (self._modes @ x)) @ self._modes


def _distortions(device, water, objects):
    """The faults' effects on the readings of this change of the conductance."""
    resistance = np.linalg.pinv(water, 1e-9, hermitian=True)
    change = -resistance @ objects @ resistance
    readings = device.read(device.currents @ change)
    shifts = UNIT[:, :, None] * (np.roll(change, -1, 0) - np.roll(change, 1, 0))[:, None] / 2
    return np.concatenate(
        [
            np.eye(len(readings))[:, :, None] * readings,
            np.eye(readings.shape[1])[:, None] * readings,
            device.read(device.currents @ (shifts + shifts.transpose(0, 2, 1))),
        ]
    )
