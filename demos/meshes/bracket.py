"""Mesh the bracket's design space with Gmsh: python bracket.py SIZE_IN_MM FILE.msh"""

import sys

import gmsh

#: The block's sides, and the centres and the radius of its holes, in mm. Two bolts hold the block,
#: and a pin in the third hole loads it. The cells follow a ring around each hole, which is kept.
LENGTH, HEIGHT, THICKNESS = 120, 72, 36
HOLES, RADIUS, RING = [(15, 15), (15, 57), (105, 36)], 6, 10
BOLTS, PIN, FREE, RINGS = 1, 2, 1, 2

size, path = float(sys.argv[1]), sys.argv[2]
gmsh.initialize()
cad = gmsh.model.occ
block = cad.addBox(0, 0, 0, LENGTH, HEIGHT, THICKNESS)
bores, rings = (
    [(3, cad.addCylinder(x, y, 0, 0, 0, THICKNESS, radius)) for x, y in HOLES]
    for radius in (RADIUS, RING)
)
parts = cad.cut(cad.fragment([(3, block)], rings)[0], bores)[0]
cad.synchronize()


def wall_of(x, y):
    r = RADIUS + 1
    [(_, wall)] = gmsh.model.getEntitiesInBoundingBox(x - r, y - r, -1, x + r, y + r, 1e3, dim=2)
    return wall


gmsh.model.addPhysicalGroup(2, [wall_of(*hole) for hole in HOLES[:2]], BOLTS)
gmsh.model.addPhysicalGroup(2, [wall_of(*HOLES[2])], PIN)
block, *rings = sorted((number for _, number in parts), key=lambda k: -cad.getMass(3, k))
gmsh.model.addPhysicalGroup(3, [block], FREE)
gmsh.model.addPhysicalGroup(3, rings, RINGS)
for option, value in (("MeshSizeMin", size), ("MeshSizeMax", size), ("MshFileVersion", 2.2)):
    gmsh.option.setNumber(f"Mesh.{option}", value)
gmsh.model.mesh.generate(3)
gmsh.write(path)
gmsh.finalize()
