"""A style that QGIS applies by itself when it opens the GeoTIFF of the same name."""

import os
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
import rasterio

_VIRIDIS = "#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"
_SAMPLE_SIDE = 1024


def write_qgis_style(geotiff: str | os.PathLike[str], *, is_fraction: bool = True) -> Path:
    """Write NAME.qml beside NAME.tif, showing the first class from zero to its largest share.

    Without it, QGIS would show three classes as red, green and blue.
    """
    name, top = _first_band_name_and_top(geotiff)
    limits = {"classificationMin": "0", "classificationMax": f"{top:g}"}
    root = Element("qgis", version="3.28.0", styleCategories="Symbology")
    pipe = SubElement(root, "pipe")
    renderer = SubElement(
        pipe, "rasterrenderer", limits, type="singlebandpseudocolor", band="1", opacity="1"
    )
    renderer.set("alphaBand", "-1")
    ramp = SubElement(
        SubElement(renderer, "rastershader"),
        "colorrampshader",
        {"colorRampType": "INTERPOLATED", "classificationMode": "1", "clip": "0"},
        minimumValue="0",
        maximumValue=f"{top:g}",
    )
    for value, colour in zip(np.linspace(0, top, len(_VIRIDIS)), _VIRIDIS, strict=True):
        label = (f"{100 * value:g}% {name}" if is_fraction else f"{value:,.10g} {name}").strip()
        SubElement(ramp, "item", value=f"{value:g}", color=colour, alpha="255", label=label)
    indent(root)
    path = Path(geotiff).with_suffix(".qml")
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
    return path


def _first_band_name_and_top(geotiff: str | os.PathLike[str]) -> tuple[str, float]:
    """The first band's printable name, and a round number at or above most of its values."""
    with rasterio.open(geotiff) as dataset:
        name = "".join(filter(str.isprintable, dataset.descriptions[0] or ""))
        step = 1 << ((max(dataset.shape) - 1) // _SAMPLE_SIDE).bit_length()  # an overview's
        sample = dataset.read(1, out_shape=tuple(-(-n // step) for n in dataset.shape))
    largest = float(np.max(sample, where=np.isfinite(sample), initial=0)) or 1.0
    step = 10 ** np.floor(np.log10(largest))
    return name, float(np.ceil(round(largest / step, 5)) * step)
