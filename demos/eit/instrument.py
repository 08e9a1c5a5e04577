"""What the electronics read of a tank, and their calibration on water alone."""

from dataclasses import dataclass, replace

import numpy as np

from .tank import ELECTRODES

UNIT = np.eye(ELECTRODES)
#: The expected size of a gain's fault and of the leak, and what a calibrated model still misses,
#: in units of the noise.
GAIN, LEAK, MISS = 0.02, 0.01, 40


@dataclass(frozen=True)
class Instrument:
    """It drives each row of `currents` against a grounded electrode, and reads differences.

    Each electrode's potential is read with its own gain, and leaks a little current to ground.
    Readings have a row for each pattern of currents.
    """

    currents: np.ndarray
    pairs: np.ndarray
    gains: np.ndarray
    leak: float

    @classmethod
    def ideal(cls, currents, pairs):
        return cls(currents, pairs, np.ones(ELECTRODES), 0.0)

    def potentials(self, conductance, currents=None):
        ground = 1e8 * UNIT[self.currents.argmin(axis=1), None] * UNIT
        loads = self.currents if currents is None else currents
        return np.linalg.solve(conductance + self.leak * UNIT + ground, loads[..., None])[..., 0]

    def read(self, potentials):
        return (potentials * self.gains) @ self.pairs

    def pulled(self, conductance, slope):
        """A derivative in the readings, as one in the conductance."""
        adjoints = self.potentials(conductance, slope @ self.pairs.T * self.gains)
        return -adjoints.T @ self.potentials(conductance)

    def responses(self, conductance, changes):
        """How the readings follow each of some small changes of the conductance."""
        potentials = self.potentials(conductance)
        return self.read(self.potentials(conductance, -potentials @ np.asarray(changes)))

    def faults(self, conductance):
        """How they follow each pattern's strength, and each electrode's gain."""
        potentials = self.potentials(conductance)
        strengths = np.eye(len(potentials))[:, :, None] * self.read(potentials)
        return strengths, self.read(potentials * UNIT[:, None])

    def whiteners(self, readings):
        """For each pattern, the matrix that makes its noise white, and drops what is missing.

        An electrode that carries current is not believed: its contact drifts, and its reading
        can clip. One with a poor gain is noisy too.
        """
        largest = np.nanmax(np.abs(readings))
        found = np.zeros((*readings.shape, readings.shape[1]))
        for matrix, row, currents in zip(found, readings, self.currents, strict=True):
            kept, driven = np.isfinite(row), np.abs(currents) > 0.5 * np.abs(currents).max()
            doubts = self.pairs[:, kept].T * largest * (driven + 0.02 * np.log(self.gains))
            own = np.diag(noise(row[kept], largest) ** 2)
            matrix[np.ix_(kept, kept)] = np.linalg.inv(np.linalg.cholesky(own + doubts @ doubts.T))
        return found

    def calibrated(self, conductance, readings):
        """The likeliest instrument that reads this of water, by Gauss and Newton's method.

        Its currents take up the water's resistivity.
        """
        weights, count = self.whiteners(readings) / MISS, len(readings)
        readings, model = np.nan_to_num(readings), self.read(self.potentials(conductance))
        white = [whitened(weights, x) for x in (readings, model)]
        scale = white[0] @ white[1] / (white[1] @ white[1])
        prior = np.diag(np.append(np.full(count + ELECTRODES, GAIN), LEAK) ** 2)
        prior[:count, :count] += 1
        x, precision = np.zeros(len(prior)), np.linalg.inv(prior)
        for _ in range(5):
            currents = scale * np.exp(x[:count, None]) * self.currents
            found = replace(self, currents=currents, gains=np.exp(x[count:-1]), leak=x[-1])
            faults = [*found.faults(conductance), found.responses(conductance, [UNIT])]
            slopes = whitened(weights, np.concatenate(faults))
            miss = whitened(weights, readings - found.read(found.potentials(conductance)))
            x = x + np.linalg.solve(slopes @ slopes.T + precision, slopes @ miss - precision @ x)
        return found


def noise(readings, largest):
    """The standard deviation of a difference of two recordings: half the organisers' figure."""
    return 0.5 * np.hypot(5e-4 * readings, 1e-4 * largest)


def whitened(weights, readings):
    """Readings, or a stack of them, as vectors whose noise has unit variance."""
    return (weights @ readings[..., None]).reshape(*readings.shape[:-2], -1)
