"""A project's layers as geoagg names files. What a layer shows is what geoagg reads."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingUtils,
    QgsProviderRegistry,
    QgsVectorFileWriter,
)

_WITH_LAYERS = ".gpkg", ".gdb", ".sqlite", ".xlsx", ".xls", ".ods"


def raster_source(layer: Any) -> str:
    """A raster layer as ``FILE::OPTION``, with the CRS and no-data value that are set in QGIS."""
    if layer.providerType() != "gdal":
        raise QgsProcessingException(
            f"The layer {layer.name()} is not a file of values. Export it as a GeoTIFF first."
        )
    provider = layer.dataProvider()
    source = layer.source() + _crs_option(layer)
    ranges = {
        (span.min(), span.max())
        for band in range(1, layer.bandCount() + 1)
        for span in provider.userNoDataValues(band)
    }
    if len(values := {value for span in ranges for value in span}) > 1:
        raise QgsProcessingException(
            f"The layer {layer.name()} has several no-data values set in QGIS, and geoagg takes "
            "one. Export it as a GeoTIFF first."
        )
    return source + "".join(f"::nodata={value!r}" for value in values)


def vector_source(layer: Any, widget: str, context: Any) -> str:
    """A vector layer as geoagg names a file: its own file if that will do, or else a copy."""
    return _own_file(layer, widget) or _temporary_copy(layer, context)


def _own_file(layer: Any, widget: str) -> str | None:
    """The layer's file, or None if that does not hold just what the layer shows."""
    place = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
    path = Path(place.get("path") or "")
    is_file = layer.providerType() == "ogr" or (
        layer.providerType() == "delimitedtext" and widget == "table" and not layer.isSpatial()
    )
    is_changed = layer.subsetString() or layer.isModified() or _crs_option(layer)
    is_widened = layer.fields().count() != layer.dataProvider().fields().count()  # as by a join
    is_inside = place.get("vsiPrefix") or place.get("layerId") or not (path.name and path.exists())
    if not is_file or is_changed or is_widened or is_inside:
        return None
    name = place.get("layerName") if path.suffix.lower() in _WITH_LAYERS else None
    if widget == "polygons":
        return f"{path}::layer={name}" if name else str(path)
    if name and layer.isSpatial():  # the readers of points take a file of one layer
        return None
    return f"{path}::sheet={name}" if name else str(path)


def _temporary_copy(layer: Any, context: Any) -> str:
    """Write what the layer shows to a temporary GeoPackage, and return its path."""
    name = re.sub(r"\W+", "_", layer.name())[:50]
    path = QgsProcessingUtils.generateTempFilename(f"{name}.gpkg")
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = "GPKG"
    options.layerOptions = ["FID=geoagg_row"]  # a column may be "fid"
    status, problem, *_ = QgsVectorFileWriter.writeAsVectorFormatV3(
        layer, path, context.transformContext(), options
    )
    if status != QgsVectorFileWriter.NoError:
        raise QgsProcessingException(f"The layer {layer.name()} cannot be copied: {problem}")
    return path


def _crs_option(layer: Any) -> str:
    """``::crs=...`` if the layer's CRS was assigned in QGIS and is not the file's, or else ""."""
    crs = layer.crs()
    if not crs.isValid() or crs == layer.dataProvider().crs():
        return ""
    return "::crs=" + (crs.authid() if crs.authid().startswith("EPSG:") else crs.toWkt())
