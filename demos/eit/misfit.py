"""The misfit of two materials against a recording, as one pyadjoint Block."""

import numpy as np
from pyadjoint import AdjFloat, Block, get_working_tape, stop_annotating

from .instrument import Instrument, whitened

#: How much the patterns' strengths, the gains and the log of each contact drift between recordings.
STRENGTH, GAIN, CONTACT = 1e-3, 3e-4, 10.0
ROUGH = 3e-3


class Misfit:
    """½ χ² of the change from water alone, with all that drifts fitted away.

    `tank` must hold water when this is made.
    """

    def __init__(self, tank, reference, recording):
        self.tank, water = tank, tank.conductance()
        before = Instrument.ideal(reference.currents, reference.pairs)
        self.instrument = device = before.calibrated(water, reference.readings)
        self._offset = np.nan_to_num(reference.readings - device.read(device.potentials(water)))
        self._weights = device.whiteners(reference.readings + 0 * recording.readings)
        strengths, gains = device.faults(water)
        contacts = device.responses(water, tank.contact_derivatives())
        rough = device.responses(water, tank.roughness())
        drifts = np.concatenate(
            [STRENGTH * strengths, GAIN * gains, CONTACT * contacts, ROUGH * rough]
        )
        _, sizes, self._modes = np.linalg.svd(whitened(self._weights, drifts), full_matrices=False)
        self._modes, sizes = self._modes[sizes > 0.1], sizes[sizes > 0.1]
        self._damping = 1 - 1 / np.sqrt(1 + sizes**2)
        self._measured = self._white(np.nan_to_num(recording.readings))

    def _white(self, readings):
        return self._damped(whitened(self._weights, readings))

    def _damped(self, x):
        return x - (self._damping * (self._modes @ x)) @ self._modes

    def value(self):
        self._conductance = self.tank.conductance()
        device = self.instrument
        model = self._white(device.read(device.potentials(self._conductance)) + self._offset)
        # The water's conductivity drifts too, and scales every reading.
        self._scale = model @ self._measured / (model @ model)
        self.residual = self._scale * model - self._measured
        return 0.5 * self.residual @ self.residual

    def slope(self):
        """The derivative in the conductance, at the last value."""
        white = self._scale * self._damped(self.residual).reshape(len(self._weights), 1, -1)
        return self.instrument.pulled(self._conductance, (white @ self._weights)[:, 0])


class MisfitBlock(Block):
    """`fields` are the Functions in the tank's σ. A replay copies the tape's values into them."""

    def __init__(self, misfit, fields, controls):
        super().__init__()
        self._misfit, self._fields = misfit, fields
        for control in controls:
            self.add_dependency(control)

    def recompute_component(self, inputs, block_variable, idx, prepared):
        for field, values in zip(self._fields, inputs, strict=True):
            field.dat.data_wo[:] = values.dat.data_ro
        return AdjFloat(self._misfit.value())

    def prepare_evaluate_adj(self, inputs, adj_inputs, relevant_dependencies):
        return float(adj_inputs[0]) * self._misfit.slope()

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared):
        return self._misfit.tank.derivative(prepared, self._fields[idx])


def taped(misfit, fields, controls):
    """The misfit at the controls, as a number on the working tape."""
    block = MisfitBlock(misfit, fields, controls)
    get_working_tape().add_block(block)
    with stop_annotating():
        j = block.recompute_component(controls, None, 0, None)
    block.add_output(j.create_block_variable())
    return j
