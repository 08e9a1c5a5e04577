"""The part itself: a mesh of the domain that fits it, and the motion of that mesh.

Every rank has all of this geometry. Only the mesh that Firedrake solves on is spread over them.
"""
