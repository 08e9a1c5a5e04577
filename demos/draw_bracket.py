"""Draw bracket.step, the design space of bracket.py, in place of a CAD program. It needs gmsh."""

from pathlib import Path

import gmsh

#: The block's sides, and the centres and the radius of its holes, in mm.
LENGTH, HEIGHT, THICKNESS = 120, 72, 36
HOLES, RADIUS = [(15, 15), (15, 57), (105, 36)], 6

gmsh.initialize()
cad = gmsh.model.occ
bores = [(3, cad.addCylinder(x, y, 0, 0, 0, THICKNESS, RADIUS)) for x, y in HOLES]
cad.cut([(3, cad.addBox(0, 0, 0, LENGTH, HEIGHT, THICKNESS))], bores)
cad.synchronize()
gmsh.write(str(Path(__file__).with_name("bracket.step")))
gmsh.finalize()
