"""STEP files as CAD programs save them: python drawn.py FOLDER. It must not import Firedrake."""

import sys
from pathlib import Path

import numpy as np
from OCP.BRepAdaptor import BRepAdaptor_Surface
from OCP.BRepAlgoAPI import BRepAlgoAPI_Common, BRepAlgoAPI_Cut, BRepAlgoAPI_Fuse
from OCP.BRepBuilderAPI import BRepBuilderAPI_MakeFace, BRepBuilderAPI_Transform
from OCP.BRepFilletAPI import BRepFilletAPI_MakeFillet
from OCP.BRepGProp import BRepGProp
from OCP.BRepPrimAPI import BRepPrimAPI_MakeBox, BRepPrimAPI_MakeCylinder
from OCP.gp import gp_Ax2, gp_Dir, gp_Pln, gp_Pnt, gp_Trsf, gp_Vec
from OCP.GProp import GProp_GProps
from OCP.Interface import Interface_Static
from OCP.Quantity import Quantity_Color, Quantity_TOC_sRGB
from OCP.ShapeUpgrade import ShapeUpgrade_ShapeDivideClosed
from OCP.STEPCAFControl import STEPCAFControl_Writer
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.TDocStd import TDocStd_Document
from OCP.TopAbs import TopAbs_EDGE, TopAbs_FACE, TopAbs_SOLID
from OCP.TopExp import TopExp_Explorer
from OCP.TopLoc import TopLoc_Location
from OCP.TopoDS import TopoDS
from OCP.XCAFDoc import XCAFDoc_ColorSurf, XCAFDoc_DocumentTool


def box(*sides, at=(0, 0, 0)):
    return BRepPrimAPI_MakeBox(gp_Pnt(*at), *sides).Shape()


def cylinder(centre, axis, radius, length=200):
    start = np.array(centre) - length / 2 * np.array(axis) / np.linalg.norm(axis)
    return BRepPrimAPI_MakeCylinder(gp_Ax2(gp_Pnt(*start), gp_Dir(*axis)), radius, length).Shape()


def within(shape, kind):
    found = TopExp_Explorer(shape, kind)
    while found.More():
        yield found.Current()
        found.Next()


def cut(shape, *tools):
    for tool in tools:
        shape = BRepAlgoAPI_Cut(shape, tool).Shape()
    return next(within(shape, TopAbs_SOLID))


def centre_of(shape, properties=BRepGProp.SurfaceProperties_s):
    properties(shape, found := GProp_GProps())
    return np.array(found.CentreOfMass().Coord())


def in_halves(shape):
    """Many programs split each cylinder in two."""
    divider = ShapeUpgrade_ShapeDivideClosed(shape)
    divider.Perform()
    return divider.Result()


def write(name, parts, unit="MM"):
    """Each part has a name, a shape, and a function that tags some faces with a name or colour."""
    document, writer = TDocStd_Document(TCollection_ExtendedString("XCAF")), STEPCAFControl_Writer()
    shapes = XCAFDoc_DocumentTool.ShapeTool_s(document.Main())
    colours, assembly = XCAFDoc_DocumentTool.ColorTool_s(document.Main()), shapes.NewShape()

    def tag(label, text):
        if isinstance(text, str):
            TDataStd_Name.Set_s(label, TCollection_ExtendedString(text, True))
        else:
            colours.SetColor(label, Quantity_Color(*text, Quantity_TOC_sRGB), XCAFDoc_ColorSurf)

    for number, (title, shape, tag_of) in enumerate(parts):
        (move := gp_Trsf()).SetTranslation(gp_Vec(7 * number, 0, 3 * number))
        stored = BRepBuilderAPI_Transform(shape, move.Inverted(), True).Shape()
        tag(label := shapes.AddShape(stored, False), title)
        for face, own in zip(within(shape, TopAbs_FACE), within(stored, TopAbs_FACE), strict=True):
            is_round = "Cylinder" in BRepAdaptor_Surface(TopoDS.Face(face)).GetType().name
            if text := tag_of and tag_of(centre_of(face), is_round):
                tag(shapes.AddSubShape(label, own), text)
        shapes.AddComponent(assembly, label, TopLoc_Location(move))
    shapes.UpdateAssemblies()
    Interface_Static.SetIVal_s("write.stepcaf.subshapes.name", 1)
    Interface_Static.SetCVal_s("write.step.unit", unit)
    XCAFDoc_DocumentTool.SetLengthUnit_s(document, 1e-3)
    writer.Transfer(document)
    writer.Write(str(Path(sys.argv[1], f"{name}.step")))


def lug():
    """A block of 60 × 30 × 20, with a ring from 4 to 7 around a tilted bore, and a fillet."""
    block, axis = box(60, 30, 20), ((45, 15, 10), (0.2, 0.1, 1))
    fillet = BRepFilletAPI_MakeFillet(block)
    for edge in within(block, TopAbs_EDGE):
        if np.allclose(centre_of(edge, BRepGProp.LinearProperties_s), (30, 30, 20)):
            fillet.Add(6, TopoDS.Edge(edge))
    ring = cut(BRepAlgoAPI_Common(block, cylinder(*axis, 7)).Shape(), cylinder(*axis, 4))
    return [
        ("Design space", cut(fillet.Shape(), cylinder(*axis, 7)), at_the_clamp),
        ("Öse 1", in_halves(ring), lambda x, is_round: is_round and near(x, axis[0], 3.5) and RED),
    ]


def near(x, point, distance):
    return np.linalg.norm(x - point) < distance


def at_the_clamp(x, _):
    return x[0] < 1e-6 and "Clamp"


RED, PIN = (1, 0, 0), ((50, 15, 1), (0, 0, 1))
write("lug", lug())
write("lug_in_inches", lug(), "INCH")
plate = [cut(box(60, 30, 2), cylinder(*PIN, 7)), cut(cylinder(*PIN, 7, 2), cylinder(*PIN, 4))]
write("plate", [("plate", plate[0], at_the_clamp), ("ring", plate[1], None)])
level = BRepBuilderAPI_MakeFace(gp_Pln(gp_Pnt(0, 0, 1), gp_Dir(0, 0, 1))).Face()
write("sheet", [("sheet", BRepAlgoAPI_Common(plate[0], level).Shape(), None)])
write("overlap", [("left", box(2, 1, 1), None), ("right", box(2, 1, 1, at=(1, 0, 0)), None)])
faces = list(within(box(1, 1, 1), TopAbs_FACE))
write("open", [("lid", BRepAlgoAPI_Fuse(faces[0], faces[2]).Shape(), None)])
write("half", [("half", cut(box(40, 12, 12), cylinder((30, 0, 6), (0, 0, 1), 4)), at_the_clamp)])
