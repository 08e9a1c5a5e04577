"""The misfit of two materials against a recording, as one pyadjoint Block."""

import numpy as np
from pyadjoint import AdjFloat, Block, get_working_tape, stop_annotating

from .errors import Errors
from .instrument import Instrument


class Misfit:
    """½ χ² of the change from water alone, with all that drifts fitted away.

    `tank` must hold water when this is made.
    """

    def __init__(self, tank, reference, recording):
        self.tank, water = tank, tank.conductance()
        before = Instrument.ideal(reference.currents, reference.pairs)
        self.instrument = device = before.calibrated(water, reference.readings)
        self._offset = np.nan_to_num(reference.readings - device.read(device.potentials(water)))
        change = recording.readings - reference.readings
        weights = device.whiteners(reference.readings + 0 * change)
        self._errors = Errors(tank, device, weights, self._offset, np.nan_to_num(change))
        self._measured = self._errors.white(np.nan_to_num(recording.readings))

    def value(self):
        device, self._conductance = self.instrument, self.tank.conductance()
        readings = device.read(device.potentials(self._conductance)) + self._offset
        model = self._errors.white(readings)
        # The water's conductivity drifts too, and scales every reading.
        self._scale = model @ self._measured / (model @ model)
        self._residual = self._scale * model - self._measured
        return 0.5 * self._residual @ self._residual

    def slope(self):
        """The derivative in the conductance, at the last value."""
        slope = self._errors.pulled(self._scale * self._residual)
        return self.instrument.pulled(self._conductance, slope)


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
