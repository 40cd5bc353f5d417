"""A map of shares on matplotlib axes."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.transforms import Affine2D

from geoagg.errors import check_choice
from geoagg.grid.grid import Grid, apply
from geoagg.grid.gridding import to_raster
from geoagg.grid.ground import aspect
from geoagg.plots.estimates import as_percent, axes_or_new
from geoagg.plots.scales import SHARE_COLOURS, Scale

_LONGEST_SIDE = 2_000  # cells; no screen shows more


def plot_shares(
    prediction: xr.DataArray, name: str | None = None, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Draw one class of a prediction, by default the first, with a colour bar.

    A large map is averaged down a block at a time. `options` go to `imshow`.
    """
    if "class" in prediction.coords:
        classes = np.atleast_1d(prediction["class"].values).tolist()
        check_choice("The class", name := classes[0] if name is None else name, classes)
        if "class" in prediction.dims:
            prediction = prediction.sel({"class": name})
    raster = to_raster(prediction)
    grid = Grid.of(prediction)
    step = 1 << ((max(grid.shape) - 1) // _LONGEST_SIDE).bit_length()  # divides the blocks evenly
    values = _coarsened(raster, step)

    scale = Scale.from_zero(values)
    if not {"norm", "vmin", "vmax"} & set(options) and not (values < 0).any():
        ends = scale.ticks[0], scale.ticks[-1]
        options["norm"] = LogNorm(*ends) if scale.is_log else Normalize(*ends)
        values = values.clip(ends[0])  # a logarithmic scale would leave zeros blank
    ax = axes_or_new(ax)
    rows, columns = values.shape
    defaults: dict[str, Any] = {
        "cmap": SHARE_COLOURS,
        "aspect": aspect(grid),
        "extent": (0, columns * step, rows * step, 0),
        "origin": "upper",
        "transform": Affine2D(np.array(grid.transform[:9]).reshape(3, 3)) + ax.transData,
    }
    image = ax.imshow(values, **defaults | options)
    x, y = apply(grid.transform, np.array([[0, grid.shape[1]]]), np.array([[0], [grid.shape[0]]]))
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    ax.locator_params(axis="x", nbins=3)  # coordinates in metres are long
    ax.set_title(str(name or prediction.name or ""), parse_math=False)
    bar = ax.figure.colorbar(
        image,
        cax=ax.inset_axes((1.03, 0, 0.03, 1)),
        format=as_percent() if prediction.name == "share" else None,
        extend="max" if (values > image.norm.vmax).any() else "neither",
    )
    bar.set_label(str(prediction.name or ""), parse_math=False)
    return ax


def _coarsened(raster: xr.DataArray, step: int) -> np.ndarray:
    cells = {"x": step, "y": step}
    total, count = (
        part.variable.coarsen(cells, np.nansum, boundary="pad")
        for part in (raster, raster.notnull().astype(np.float32))
    )
    return (total / count.where(count > 0)).values
