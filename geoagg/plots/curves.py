"""Where one variable's response curves lie on a chart, whatever draws them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.plots.scales import CLASS_COLOURS


class ClassCurve(NamedTuple):
    """One class's curve, and its band."""

    colour: str
    x: NDArray
    y: NDArray
    lower: NDArray
    upper: NDArray


@dataclass(frozen=True)
class Response:
    """One variable's curves for every class, as positions on a chart that reaches up to `top`.

    A category's `levels` stand at 0, 1, 2 and so on, with the classes side by side.
    """

    quantity: str
    levels: list[Any]
    series: list[ClassCurve]
    top: float

    @classmethod
    def of(cls, curve: pd.DataFrame) -> Self:
        """Lay out one variable's rows of `response_curves()`."""
        quantity = "rate" if "rate" in curve else "share"
        levels = levels_of(curve)
        classes = curve.groupby("class", sort=False)
        series = []
        for k, (_, rows) in enumerate(classes):
            if levels:  # a season's or a count's own fit may lack some
                shift = 0.6 * ((k + 0.5) / len(classes) - 0.5)
                x = pd.Index(levels).get_indexer(rows["value"]) + shift
            else:
                x = rows["value"].to_numpy(float)
            heights = (rows[name].to_numpy(float) for name in (quantity, "lower", "upper"))
            series.append(ClassCurve(CLASS_COLOURS[k % len(CLASS_COLOURS)], x, *heights))
        # Where the data say little, a band may reach 100%, and would flatten a rare class's curve.
        highest = curve[quantity].max()
        top = 1.05 * np.fmin(np.fmax(curve["upper"].max(), highest), 3 * highest)
        return cls(quantity, levels, series, top if 0 < top < np.inf else 1)


def levels_of(curve: pd.DataFrame) -> list[Any]:
    """A category's levels, or none for a quantity."""
    values = curve["value"].drop_duplicates().tolist()
    return [] if all(isinstance(value, float) for value in values) else values
