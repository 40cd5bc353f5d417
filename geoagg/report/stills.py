"""The maps as small pictures, for print and for a browser that runs no scripts."""

import io

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from geoagg.plots.scales import Scale
from geoagg.report.frame import Frame
from geoagg.report.panels import Panel, Shading

COLOUR_STEPS = 61
_OUTSIDE, _NO_VALUE, _STRIPE = range(COLOUR_STEPS, COLOUR_STEPS + 3)
_PLAIN_COLOURS = np.array([[255] * 3, [227] * 3, [148] * 3], np.uint8)
_MOST_BORDER = 0.06  # of the land; any more would be a mesh that hides the map


class Stills:
    """Draws a frame's maps as PNG pictures.

    The polygons are drawn once, as a picture of their numbers. Each map is then a look-up.
    """

    def __init__(self, frame: Frame, panels: int) -> None:
        lengths = np.array(frame.window.shape) * [frame.stretch, 1]
        side = 900 if panels <= 2 else 480
        self.shape = tuple(np.ceil(side * lengths / lengths.max()).astype(int).tolist())
        self._cells_a_dot = np.divide(frame.window.shape, self.shape)
        numbers = self._draw_numbers(frame)
        self._numbers = numbers
        borders = np.diff(numbers, axis=0, prepend=numbers[:1]) != 0
        borders |= np.diff(numbers, axis=1, prepend=numbers[:, :1]) != 0
        self._borders = borders & (borders.sum() < _MOST_BORDER * (numbers >= 0).sum())

    def by_unit(self, shading: Shading, panel: Panel) -> bytes:
        """A PNG of the units' values. A unit with no figure of its own is striped."""
        fills = _fills(
            shading.values, shading.scale, np.where(panel.reasons.isna(), _NO_VALUE, _STRIPE)
        )
        picture = np.r_[fills, _OUTSIDE][self._numbers]
        rows, columns = np.indices(self.shape)
        picture[(picture == _STRIPE) & ((rows + columns) % 6 > 1)] = _NO_VALUE
        return _png(np.where(self._borders, _STRIPE, picture), shading.scale)

    def by_cell(self, shading: Shading, step: int) -> bytes:
        """A PNG of the values of blocks of `step` cells a side."""
        rows, columns = (
            ((np.arange(dots) + 0.5) * cells / step).astype(int)
            for dots, cells in zip(self.shape, self._cells_a_dot, strict=True)
        )
        blank = np.where(self._numbers < 0, _OUTSIDE, _NO_VALUE)
        picture = _fills(shading.values[np.ix_(rows, columns)], shading.scale, blank)
        return _png(np.where(self._borders, _STRIPE, picture), shading.scale)

    @staticmethod
    def ramp(scale: Scale) -> bytes:
        """A PNG of the scale's colours in one row, for a legend."""
        return _png(np.arange(COLOUR_STEPS)[None], scale)

    def _draw_numbers(self, frame: Frame) -> NDArray:
        """Each dot's position among the polygons, or -1."""
        rings = frame.simplified(self._cells_a_dot.min() / 4)
        dots = np.floor(np.c_[rings.x, rings.y] / self._cells_a_dot[::-1]).clip(-1e6, 1e6)
        picture = Image.new("I", (self.shape[1], self.shape[0]), -1)
        pen = ImageDraw.Draw(picture)
        # Large rings go first, and a hole just before the enclave that fills it.
        for ring in np.argsort(-np.abs(rings.signed_areas()) * np.where(rings.is_hole, 1.001, 1)):
            corners = dots[rings.starts[ring] : rings.starts[ring + 1]].ravel().tolist()
            pen.polygon(corners, fill=-1 if rings.is_hole[ring] else int(rings.unit[ring]))
        return np.asarray(picture)


def _fills(values: NDArray, scale: Scale, blank: NDArray) -> NDArray:
    """Each value's position in the palette, with `blank` for NaN."""
    steps = np.rint(scale.position(values) * (COLOUR_STEPS - 1))
    return np.where(np.isnan(steps), blank, steps).astype(np.uint8)


def _png(fills: NDArray, scale: Scale) -> bytes:
    """Encode a picture of positions in the scale's palette."""
    picture = Image.fromarray(fills.astype(np.uint8))
    picture.putpalette(np.vstack([scale.rgb(COLOUR_STEPS), _PLAIN_COLOURS]).tobytes())
    buffer = io.BytesIO()
    picture.save(buffer, "png", compress_level=5)
    return buffer.getvalue()
