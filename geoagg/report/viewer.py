"""The data of the page's script, templates/viewer.js, which undoes each packing that is here."""

import json
import math
import zlib
from base64 import b64encode
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geoagg.estimation.chunks import Chunks
from geoagg.grid.outlines import Rings
from geoagg.report.frame import Frame
from geoagg.report.panels import Key, Panel, Selection, Shading
from geoagg.report.record import RunRecord
from geoagg.report.stills import COLOUR_STEPS

_MOST_VALUES = 4_500_000  # they take about 1.5 bytes each in the page
_FRACTION_PRINTED = 0.035  # of their bytes, taken by one class and year's pictures and chart
# These two count the empty blocks too, which take memory.
_MOST_BLOCKS = 40_000_000
_MOST_BLOCKS_A_MAP = 12_000_000
_MOST_VERTICES = 300_000
_VERTICES_A_UNIT = 8
_FINEST_OUTLINE = 1 / 8  # of a cell
_OUTLINE_STEPS = 2**14  # across a frame of few cells, whose outlines need to be finer
_LEAST_EXPONENT = -15
_NO_VALUE = -(2**15)
_LAST_DIGIT = 10.0 ** (np.arange(37) + _LEAST_EXPONENT - 2)  # what it is worth, by decade
_BATCH = 2**15  # values, which stay in the processor's cache


class Viewer:
    """Packs a frame's outlines and maps for the page's script."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._lattice = min(_FINEST_OUTLINE, max(frame.window.shape) / _OUTLINE_STEPS)
        while True:
            rings = frame.simplified(self._lattice)
            rings = rings.select(np.flatnonzero(np.diff(rings.starts) > 3))  # others have no area
            if len(rings.x) <= _MOST_VERTICES + _VERTICES_A_UNIT * len(frame.ids):
                break
            self._lattice *= 2
        self._packed_units = _pack_json(_unit_outlines(frame, rings, self._lattice))

    def first_step(
        self, record: RunRecord, offered: Selection, printed: Selection, size: float = 1
    ) -> int:
        """How many cells a side to average, for the page to be likely to fit.

        `size` is that of the page, as a fraction of a report's.
        """
        cells = self._frame.window.size
        maps = len(record.cell_maps[offered.years[0]])
        maps *= len(offered.keys)
        most_values = size * _MOST_VALUES * (1 - _FRACTION_PRINTED * len(printed.keys))
        excess = max(
            maps * min(cells, record.summary["members"]) / most_values,
            maps * cells / _MOST_BLOCKS,
            cells / _MOST_BLOCKS_A_MAP,
        )
        return math.ceil(math.sqrt(excess))

    def data(self, panels: dict[Key, Panel], step: int) -> dict[str, Any]:
        """All that the script reads, as JSON types. `panels` are by class and then by year."""
        scales = {s.scale.colours: s.scale for p in panels.values() for s in p.by_unit + p.by_cell}
        frame = self._frame
        rows, columns = frame.window.shape
        corner = {"top": frame.window.top, "left": frame.window.left}
        return {
            "frame": corner | {"rows": rows, "columns": columns, "stretch": frame.stretch},
            "step": step,
            "lattice": self._lattice,
            "units": self._packed_units,
            "palettes": {name: scale.rgb(COLOUR_STEPS).tolist() for name, scale in scales.items()},
            "panels": list(Chunks(list(panels.values())).map(_panel_data)),
        }


def _panel_data(panel: Panel) -> dict[str, Any]:
    return {
        "byUnit": list(map(_map_data, panel.by_unit)),
        "byCell": list(map(_map_data, panel.by_cell)),
        "reasons": _pack_json(panel.reasons.fillna("").tolist()),
    }


def _map_data(shading: Shading) -> dict[str, Any]:
    scale = shading.scale
    return {
        "title": shading.title,
        "isFraction": scale.is_fraction,
        "palette": scale.colours,
        "ends": scale.ticks[[0, -1]].tolist(),
        "isLog": scale.is_log,
        "values": _pack_numbers(shading.values),
    }


def _unit_outlines(frame: Frame, rings: Rings, lattice: float) -> list[list[Any]]:
    """Each polygon's label and rings. A ring is x, y, then the steps to its other vertices."""
    points = np.rint(np.c_[rings.x, rings.y] / lattice).astype(int)
    steps = np.diff(points, axis=0, prepend=0)
    steps[rings.starts[:-1]] = points[rings.starts[:-1]]
    flat = steps.ravel().tolist()
    ends = (2 * rings.starts).tolist()
    units: list[list[Any]] = [[label, []] for label in frame.labels]
    for ring, unit in enumerate(rings.unit):
        units[unit][1].append(flat[ends[ring] : ends[ring + 1] - 2])
    return units


def _pack_numbers(values: NDArray) -> str:
    """Pack values to three significant digits, as text.

    They go as steps from rank to rank, with all low bytes before the high ones, to suit deflate.
    """
    flat = values.ravel()
    ranks = np.concatenate([_ranks(flat[at : at + _BATCH]) for at in range(0, len(flat), _BATCH)])
    steps = np.diff(ranks, prepend=np.int16(0)) + np.int16(128)
    planes = steps.astype("<i2").view(np.uint8).reshape(-1, 2).T.tobytes()
    return _pack(planes, zlib.Z_RLE)  # steps repeat only in runs, so a wider search is wasted


def _ranks(values: NDArray) -> NDArray[np.int16]:
    """Each value's signed place among the numbers of three significant digits, 900 to a decade."""
    ranks = np.full(len(values), _NO_VALUE, np.int16)
    is_known = ~np.isnan(values)
    known = values[is_known]
    size = np.abs(known, dtype=float).clip(1e-30, 1e30)
    decade = (np.log10(size) - _LEAST_EXPONENT).astype(int).clip(0, len(_LAST_DIGIT) - 1)
    rank = 900 * decade + np.rint(size / _LAST_DIGIT[decade]) - 99
    ranks[is_known] = np.copysign(rank.clip(0, 2**15 - 1), known)
    return ranks


def _pack_json(content: Any) -> str:
    return _pack(json.dumps(content, separators=(",", ":")).encode())


def _pack(content: bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> str:
    """Compress bytes with zlib, and encode them in base64."""
    packer = zlib.compressobj(2, strategy=strategy)
    return b64encode(packer.compress(content) + packer.flush()).decode()
