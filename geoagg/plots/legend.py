"""What a map's values measure, for its colours and its caption."""

from dataclasses import dataclass

from geoagg.plots.scales import SHARE_COLOURS


@dataclass(frozen=True)
class Legend:
    """A class's maps that have one legend have one colour scale."""

    name: str  # the caption, with its unit unless it is a fraction
    is_fraction: bool = True  # and so is shown in per cent
    is_signed: bool = False
    colours: str = SHARE_COLOURS
