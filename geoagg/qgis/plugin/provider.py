"""A Processing tool for each of geoagg's forms."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any

from qgis import core

from . import parameters
from .process import CommandError, read_forms, run

_MORE = "more"  # the parameter for further options, as on the command line
_HELP = (
    "Runs <code>geoagg {}</code>, and loads its map. Each field names its option, as geoagg's "
    "messages do.\nA layer is read as it is shown, with its filter, joins and edits. The first "
    "raster gives the map's grid. In CLASS=FILE, a layer's name will do for the file."
)

_stylists: list[Stylist] = []


class Plugin:
    def initProcessing(self) -> None:
        self.provider = Provider()
        core.QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        core.QgsApplication.processingRegistry().removeProvider(self.provider)


class Provider(core.QgsProcessingProvider):
    def id(self) -> str:
        return "geoagg"

    def name(self) -> str:
        return "geoagg"

    def loadAlgorithms(self) -> None:
        try:
            for form in read_forms():
                self.addAlgorithm(Tool(form))
        except CommandError as error:
            core.QgsMessageLog.logMessage(str(error), "geoagg", core.Qgis.Critical)


class Stylist(core.QgsProcessingLayerPostProcessorInterface):
    """Gives a loaded map the style that lies beside it, which Processing does not."""

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        layer.loadDefaultStyle()
        layer.triggerRepaint()


def _new_stylist() -> Stylist:
    """A new `Stylist`, which stays referenced, or QGIS's object would lose its method."""
    _stylists.append(Stylist())
    return _stylists[-1]


class Tool(core.QgsProcessingAlgorithm):
    """The Processing tool that runs one form's command."""

    def __init__(self, form: dict[str, Any]) -> None:
        super().__init__()
        self.form = form

    def createInstance(self) -> Tool:
        return Tool(self.form)

    def name(self) -> str:
        return self.form["command"]

    def displayName(self) -> str:
        return self.form["title"]

    def shortHelpString(self) -> str:
        return _HELP.format(self.name())

    def initAlgorithm(self, configuration: Any = None) -> None:
        for field in self.form["fields"]:
            self.addParameter(parameters.parameter(field))
        label = "More options, as on the command line: --raster rain=climate.tif::band=2"
        more = core.QgsProcessingParameterString(_MORE, label, optional=True)
        more.setFlags(more.flags() | more.FlagAdvanced)
        self.addParameter(more)
        self.addOutput(core.QgsProcessingOutputRasterLayer("map", "Map"))
        if self.name() == "downscale":
            self.addOutput(core.QgsProcessingOutputHtml("report", "Report"))

    def checkParameterValues(self, values: dict[str, Any], context: Any) -> tuple[bool, str]:
        """Check only that the required fields are filled.

        geoagg reads sources that QGIS cannot, and says better what is wrong with the rest.
        """
        for field in self.form["fields"]:
            if field["required"] and not values.get(field["name"]):
                return False, f"{field['flag']} is needed. {field['help']}"
        return True, ""

    def prepareAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> bool:
        """Turn the dialog's values into the command's arguments.

        This runs on QGIS's main thread, the only one that may read the project's layers.
        """
        self.words = [self.name()]
        for field in self.form["fields"]:
            definition = self.parameterDefinition(field["name"])
            self.words += parameters.words(field, definition, values, context)
        more = shlex.shlex(self.parameterAsString(values, _MORE, context), posix=True)
        more.whitespace_split = True
        more.escape = ""  # Windows' paths hold backslashes
        more.commenters = ""
        try:
            self.words += more
        except ValueError:
            raise core.QgsProcessingException("A quote in the options is not closed.") from None
        return True

    def processAlgorithm(self, values: Any, context: Any, feedback: Any) -> dict[str, str]:
        """Run the command, and have its maps loaded when it ends."""
        try:
            summary = run(self.words, feedback)
        except CommandError as error:
            raise core.QgsProcessingException(str(error)) from None
        if summary is None:
            return {}
        out = Path(summary["out"]).expanduser().absolute()
        results = {"out": str(out)}
        for style in (out / name for name in summary["files"] if name.endswith(".qml")):
            results["map"] = str(style.with_suffix(".tif"))
            details = context.LayerDetails(style.stem, context.project(), "map")
            details.setPostProcessor(_new_stylist())
            context.addLayerToLoadOnCompletion(results["map"], details)
        if "report.html" in summary["files"]:
            results["report"] = str(out / "report.html")
        return results
