"""From a field of a form to a parameter of QGIS, and from its value to the command's words."""

from __future__ import annotations

from typing import Any

from qgis import core
from qgis.core import QgsProcessing, QgsProcessingUtils

from .layers import raster_source, vector_source

Field = dict[str, Any]

_VECTORS = {
    "polygons": QgsProcessing.TypeVectorPolygon,
    "points": QgsProcessing.TypeVector,
    "table": QgsProcessing.TypeVector,
}


def parameter(field: Field) -> Any:
    """The QGIS parameter for a field, with its default and flags."""
    made = _bare_parameter(field)
    made.setDefaultValue(field["default"])
    if not field["required"]:
        made.setFlags(made.flags() | made.FlagOptional)
    if field["advanced"]:
        made.setFlags(made.flags() | made.FlagAdvanced)
    return made


def _bare_parameter(field: Field) -> Any:
    """The QGIS parameter of the kind that suits a field's widget."""
    widget = field["widget"]
    repeats = field["repeats"]
    hint = f" {field['form']}, one a line" if repeats and widget in ("text", "file") else ""
    # With its option, which is how geoagg's messages name it.
    name_and_label = field["name"], f"{field['help'].rstrip('.,')} ({field['flag']}{hint})"
    if field["name"] == "out":
        return core.QgsProcessingParameterFolderDestination(*name_and_label)
    if widget == "flag":
        return core.QgsProcessingParameterBoolean(*name_and_label)
    if widget == "choice":
        return core.QgsProcessingParameterEnum(
            *name_and_label, field["choices"], allowMultiple=repeats, usesStaticStrings=True
        )
    if widget in ("integer", "number"):
        number = core.QgsProcessingParameterNumber
        return number(*name_and_label, number.Integer if widget == "integer" else number.Double)
    if widget == "column":
        return core.QgsProcessingParameterField(
            *name_and_label, parentLayerParameterName=field["parent"]
        )
    if widget == "raster" and repeats:
        return core.QgsProcessingParameterMultipleLayers(*name_and_label, QgsProcessing.TypeRaster)
    if widget == "raster":
        return core.QgsProcessingParameterRasterLayer(*name_and_label)
    if widget in _VECTORS and not repeats:
        return core.QgsProcessingParameterVectorLayer(*name_and_label, [_VECTORS[widget]])
    if widget in ("file", "folder") and not repeats:
        file = core.QgsProcessingParameterFile
        return file(*name_and_label, file.Folder if widget == "folder" else file.File)
    return core.QgsProcessingParameterString(*name_and_label, multiLine=repeats)


def words(field: Field, definition: Any, values: dict[str, Any], context: Any) -> list[str]:
    """The command-line options for the value that the user gave a field."""
    read = core.QgsProcessingParameters
    widget = field["widget"]
    given = values.get(field["name"])
    if widget == "flag":
        return [field["flag"]] * read.parameterAsBool(definition, values, context)
    if given is None or given == core.NULL or given in ("", []):
        return []
    if field["name"] == "out":
        texts = [read.parameterAsFileOutput(definition, values, context)]
    elif widget == "integer":
        texts = [read.parameterAsInt(definition, values, context)]
    elif widget == "choice" and field["repeats"]:
        texts = read.parameterAsEnumStrings(definition, values, context)
    elif widget == "raster" or widget in _VECTORS:
        listed = given if isinstance(given, list) else [given]
        texts = [_source(one, widget, context) for one in listed]
    else:
        text = read.parameterAsString(definition, values, context)
        texts = [line.strip() for line in text.splitlines()] if field["repeats"] else [text]
        if field["holds"] == "raster":
            texts = [_named_raster(text, context) for text in texts]
    return [f"{field['flag']}={text}" for text in texts if text != ""]


def _source(given: Any, widget: str, context: Any) -> str:
    """A layer, or its name, as its file. Other text, such as catalog:NAME, stays as it is."""
    if isinstance(given, core.QgsProperty):
        given = given.valueAsString(context.expressionContext())[0]
    layer = given
    if not isinstance(given, core.QgsMapLayer):
        is_qgis_address = "|layer" in given or "|subset" in given
        layer = QgsProcessingUtils.mapLayerFromString(given, context, is_qgis_address)
    if layer is None:
        return given
    return raster_source(layer) if widget == "raster" else vector_source(layer, widget, context)


def _named_raster(text: str, context: Any) -> str:
    """``NAME=FILE`` or ``FILE``, with a layer's name replaced by its file."""
    name, equals, source = text.partition("=") if "=" in text else ("", "", text)
    return name + equals + _source(source, "raster", context) if source else text
