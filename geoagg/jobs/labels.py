"""Points that each name their class."""

import geopandas as gpd
import pandas as pd

from geoagg.adapters.points.source import read_points
from geoagg.errors import InputError, counted, listing, note, warn
from geoagg.estimation.labels import id_key
from geoagg.io.tables import find_column, read_table
from geoagg.io.tables.cells import as_text, folded
from geoagg.jobs.inputs import local_source
from geoagg.members import OTHER
from geoagg.settings.sources import Input


def read_labels(given: Input, column: str, classes: list[str]) -> gpd.GeoDataFrame:
    """The points that have a place and a label, with `class` one of `classes` or `other`."""
    source = local_source(given)
    dialect = dict(given.options)
    coordinates = dialect.pop("coordinates", None)
    crs = dialect.pop("crs", None)
    if dialect:  # only a table has one; without it, the file may hold geometry
        source = read_table(source, text=column, **dialect)
    frame, places = read_points(source, column, coordinates, crs)
    if places is None:
        raise InputError(
            "The labelled points have no coordinates. Name their columns and CRS, as in "
            "FILE::coordinates=X,Y::crs=EPSG:5070."
        )
    labels = as_text(frame[find_column(frame, column, source="The table of labelled points")])
    if not (usable := (labels != "").to_numpy() & places.known).all():
        warn(f"{counted((~usable).sum(), 'point')} with no label or no place will be left out.")
    named = _as_classes(labels[usable], column, classes)
    points = gpd.points_from_xy(places.x[usable], places.y[usable], crs=places.crs)
    return gpd.GeoDataFrame({"class": named.to_numpy()}, geometry=points)


def _as_classes(labels: pd.Series, column: str, classes: list[str]) -> pd.Series:
    known = {folded(id_key(name)): name for name in (OTHER, *classes)}
    spelled = {label: known.get(folded(id_key(label))) for label in labels.unique()}
    others = [label for label, name in spelled.items() if name is None]
    if absent := [name for name in classes if name not in spelled.values()]:
        found = (
            f"No point has {listing(absent)} under {column!r}, which holds {listing(spelled, 9)}."
        )
        if len(absent) == len(classes):
            raise InputError(f"{found} Label the points with the names of the table's classes.")
        warn(f"{found} If one of those is the same class, spell it as the table does.")
    if others:
        note(f"Points labelled {listing(others)} count as {OTHER}.")
    return labels.map(spelled).fillna(OTHER)
