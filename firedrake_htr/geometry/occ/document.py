"""The shapes in a STEP file, in millimetres and in their places, with their names and colours."""

from __future__ import annotations

import codecs
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from OCP.collections import Sequence_TDF_Label
from OCP.IFSelect import IFSelect_RetDone
from OCP.Interface import Interface_Static
from OCP.Quantity import Quantity_Color
from OCP.STEPCAFControl import STEPCAFControl_Reader
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.TDF import TDF_Label
from OCP.TDocStd import TDocStd_Document
from OCP.TopLoc import TopLoc_Location
from OCP.XCAFDoc import (
    XCAFDoc_ColorTool,
    XCAFDoc_ColorType,
    XCAFDoc_DocumentTool,
    XCAFDoc_ShapeTool,
)

from ..bodies import Tags


@dataclass(frozen=True, eq=False)
class Tagged:
    shape: Any
    tags: Tags
    #: Whether it is a whole part of the assembly, and not a body or a face of one.
    is_a_part: bool


def new_document() -> Any:
    return TDocStd_Document(TCollection_ExtendedString("XCAF"))


def tagged_shapes(contents: bytes, name: str) -> list[Tagged]:
    contents = contents.removeprefix(codecs.BOM_UTF8).strip()
    if not contents.startswith(b"ISO-10303-21"):
        raise ValueError(f"{name} is no STEP file. Export it from your CAD program as STEP.")
    if b"END-ISO-10303-21" not in contents:
        raise ValueError(f"{name} is cut short. Copy it or export it again.")
    reader, document = STEPCAFControl_Reader(), new_document()
    Interface_Static.SetIVal_s("read.stepcaf.subshapes.name", 1)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file.step")).write_bytes(contents)
        if reader.ReadFile(str(path)) != IFSelect_RetDone or not reader.Transfer(document):
            raise ValueError(
                f"{name} is damaged, or has no geometry of its own. Export it again, with all "
                "of its parts in one file."
            )
    roots = Sequence_TDF_Label()
    XCAFDoc_DocumentTool.ShapeTool_s(document.Main()).GetFreeShapes(roots)
    return [found for root in roots for found in _within(root, TopLoc_Location(), Tags())]


def _within(label: Any, place: Any, above: Tags) -> Iterator[Tagged]:
    """A part has the names of its assemblies too."""
    own, children, target = _tags(label), Sequence_TDF_Label(), TDF_Label()
    tags = Tags(above.names + own.names, above.colours or own.colours)
    if XCAFDoc_ShapeTool.GetReferredShape_s(label, target):
        yield from _within(target, place.Multiplied(XCAFDoc_ShapeTool.GetLocation_s(label)), tags)
    elif XCAFDoc_ShapeTool.GetComponents_s(label, children):
        for child in children:
            yield from _within(child, place, tags)
    else:
        yield Tagged(XCAFDoc_ShapeTool.GetShape_s(label).Moved(place), tags, True)
        XCAFDoc_ShapeTool.GetSubShapes_s(label, children)
        for child in children:
            yield Tagged(XCAFDoc_ShapeTool.GetShape_s(child).Moved(place), _tags(child), False)


def _tags(label: Any) -> Tags:
    name, colour, tags = TDataStd_Name(), Quantity_Color(), Tags()
    if label.IsAttribute(TDataStd_Name.GetID_s()):  # OCP crashes on finding none.
        label.FindAttribute(TDataStd_Name.GetID_s(), name)
        text = name.Get().ToExtString()
        if text.strip() and text != "NONE" and not text.startswith("=>"):
            tags.names.append(text)
    for kind in XCAFDoc_ColorType.__members__.values():
        if not tags.colours and XCAFDoc_ColorTool.GetColor_s(label, kind, colour):
            tags.colours.append(Quantity_Color.ColorToHex_s(colour).ToCString().lower())
    return tags
