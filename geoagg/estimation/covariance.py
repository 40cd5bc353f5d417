"""Covariances of an estimate, from its information and the scores of its independent units."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.spatial import KDTree

from geoagg.errors import InputError, counted, listing, note, warn
from geoagg.estimation.labels import locate

EARTH_RADIUS_KM = 6371.0088
_FEW_CLUSTERS = 10


@dataclass(frozen=True)
class Dependence:
    """Which rows of scores may be correlated, as a `cov_type` and what that needs."""

    cov_type: str
    clusters: NDArray | None = None  # a code for each row
    places: NDArray | None = None  # (row, 3) in km, from `unit_places`
    cutoff_km: float | None = None

    @classmethod
    def of_units(
        cls,
        cov_type: str,
        ds: xr.Dataset,
        units: NDArray,
        clusters: pd.Series | None = None,
        cutoff_km: float | None = None,
    ) -> Self:
        """The dependence among these `units` of a dataset. `clusters` is indexed by unit id."""
        check_option(cov_type, "cluster", "clusters", clusters)
        check_option(cov_type, "conley", "cutoff_km", cutoff_km)
        if clusters is not None:
            return cls(cov_type, cluster_codes(clusters, ds.indexes["unit_id"][units]))
        if cutoff_km is None:
            return cls(cov_type)
        if not cutoff_km > 0:
            raise InputError(f"cutoff_km is {cutoff_km}, but must be a distance above zero.")
        return cls(cov_type, places=unit_places(ds)[units], cutoff_km=cutoff_km)

    def covariance(self, information: NDArray, scores: NDArray) -> NDArray:
        """The inverse information for "hessian"; otherwise a sandwich of (row, parameter) scores.

        Any small-sample correction but that of clusters is the model's to make, in the scores.
        """
        bread = invert_information(information)
        if self.cov_type == "hessian":
            return bread
        influence = scores @ bread
        if self.clusters is not None:
            count = self.clusters.max() + 1
            rows = np.arange(len(scores))
            influence = sparse.csr_array((np.ones(len(rows)), (self.clusters, rows))) @ influence
            return influence.T @ influence * count / (count - 1)
        if self.places is not None and self.cutoff_km is not None:
            return _conley(influence, self.places, self.cutoff_km)
        return influence.T @ influence


def check_option(cov_type: str, needed_by: str, name: str, value: object) -> None:
    """Refuse an option without the `cov_type` that reads it, and that type without the option."""
    if (cov_type == needed_by) != (value is not None):
        raise InputError(f"cov_type={needed_by!r} and {name}= go together: give both or neither.")


def cluster_codes(clusters: pd.Series, ids: pd.Index) -> NDArray:
    """Number the clusters of `ids` from zero."""
    if not isinstance(clusters, pd.Series):
        raise InputError("clusters must be a pandas Series with one label for each id.")
    rows = locate(clusters.index, ids, "clusters")
    codes, labels = pd.factorize(clusters.set_axis(rows)[rows >= 0].reindex(range(len(ids))))
    if (codes < 0).any():
        raise InputError(f"clusters has no label for {listing(ids[codes < 0])}. Add them.")
    if len(labels) < 2:
        raise InputError("Clustered errors need at least two clusters, but there is one.")
    if len(labels) < _FEW_CLUSTERS:
        warn(f"With {counted(len(labels), 'cluster')}, clustered errors are likely too small.")
    return codes


def unit_places(ds: xr.Dataset) -> NDArray:
    """The units' centres as (unit, 3) points in km, so that straight lines give distances."""
    if "unit_lon" not in ds.coords or "unit_lat" not in ds.coords:
        raise InputError(
            "This needs to know where the units are. Make the dataset with geoagg.overlay, or "
            "give it the coordinates unit_lon and unit_lat, in degrees, along unit_id."
        )
    lon = np.radians(ds["unit_lon"].values)
    lat = np.radians(ds["unit_lat"].values)
    if (unknown := ~np.isfinite(lon + lat)).all():
        raise InputError("unit_lon and unit_lat are missing for every unit.")
    if unknown.any():  # a unit with no polygon, and so no members
        lon, lat = (np.where(unknown, angle[~unknown][0], angle) for angle in (lon, lat))
        note(
            "These units have no centre, and are placed with the first: "
            f"{listing(ds.indexes['unit_id'][unknown])}."
        )
    directions = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return EARTH_RADIUS_KM * np.column_stack(directions)


def invert_information(information: NDArray) -> NDArray:
    """Invert the information. Away from a maximum it gives NaN; the optimiser has then warned."""
    try:
        return linalg.cho_solve(linalg.cho_factor(information), np.eye(len(information)))
    except ValueError:
        return np.full_like(information, np.nan)


def _conley(influence: NDArray, places: NDArray, cutoff_km: float) -> NDArray:
    """Conley's covariance of (unit, parameter) influences.

    Pairs of units count less with distance (Bartlett), and not at all beyond the cutoff.
    """
    tree = KDTree(places)
    near = tree.sparse_distance_matrix(tree, cutoff_km, output_type="ndarray")
    kernel = sparse.csr_array((1 - near["v"] / cutoff_km, (near["i"], near["j"])))
    covariance = influence.T @ (kernel @ influence)
    if not np.isfinite(covariance).all():
        return covariance
    # In two dimensions this kernel can give a slightly negative variance.
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, 0)) @ vectors.T
