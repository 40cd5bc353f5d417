"""Where a VRT with no nodata has no source, GDAL reads 0. It is rewritten to give NaN there."""

import os
from collections.abc import Callable
from pathlib import PurePath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from geoagg.settings.sources import is_address

_FLOATS = dict.fromkeys(["Byte", "Int8", "Int16", "UInt16", "Float32"], "Float32")
_FLOATS |= dict.fromkeys(["Int32", "UInt32", "Int64", "UInt64", "Float64"], "Float64")


def with_gaps(path: str, text_of: Callable[[str], str | None]) -> str | None:
    """The VRT's text with bands of floats that start as NaN; None if it needs no change.

    `text_of` gives the text of a file that is a VRT.
    """
    if (text := text_of(path)) is None:
        return None
    root = ElementTree.fromstring(text)
    bands = [
        band
        for band in root.findall("VRTRasterBand")
        if band.get("subClass") in (None, "VRTSourcedRasterBand", "VRTWarpedRasterBand")
        and band.get("dataType") in _FLOATS
        and band.find("NoDataValue") is None
    ]
    for name in root.iterfind(".//*[@relativeToVRT='1']"):
        # GDAL itself finds the file in a subdataset's name.
        if not (is_address(str(name.text)) or PurePath(str(name.text)).anchor):
            name.text = f"{folder_of(path)}/{name.text}"
            name.set("relativeToVRT", "0")
    for band in bands:
        band.set("dataType", _FLOATS[band.attrib["dataType"]])
        _set_child(band, "NoDataValue", "nan")
        for source in band.findall("*[SourceFilename]"):
            _expose_inner_gaps(source, text_of)
    if bands and (warp := root.find("GDALWarpOptions")) is not None:
        _set_child(warp, "WorkingDataType", "Float64")
        _set_child(warp, "Option", "nan", name="INIT_DEST")
    return ElementTree.tostring(root, encoding="unicode") if bands else None


def folder_of(path: str) -> str:
    """Where a VRT's relative paths start. pathlib would merge the slashes of an address."""
    return os.path.dirname(path)  # noqa: PTH120


def _expose_inner_gaps(source: Element, text_of: Callable[[str], str | None]) -> None:
    """Rewrite a source that is itself a VRT, so that earlier sources show through its gaps."""
    (name,) = source.findall("SourceFilename")
    path = str(name.text)
    is_plain = source.tag in ("SimpleSource", "ComplexSource") and source.find("NODATA") is None
    if is_plain and path.lower().endswith(".vrt") and (inner := with_gaps(path, text_of)):
        name.text = inner
        name.attrib = {}
        source.tag = "ComplexSource"
        _set_child(source, "NODATA", "nan")
        for properties in source.findall("SourceProperties"):
            source.remove(properties)


def _set_child(parent: Element, tag: str, text: str, **attributes: str) -> None:
    """Set the text of the child with this tag and these attributes, adding it if need be."""
    alike = (child for child in parent.findall(tag) if child.attrib == attributes)
    if (child := next(alike, None)) is None:
        child = ElementTree.SubElement(parent, tag, attributes)
    child.text = text
