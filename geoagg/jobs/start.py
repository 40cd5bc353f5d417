"""The earlier map that a job begins from, laid on its members with the rules for its change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.adapters.layer_options import Layer
from geoagg.errors import InputError, listing, note, option, warn
from geoagg.estimation.chunks import map_rows
from geoagg.grid.neighbours import surroundings
from geoagg.io.store.members import keep_members
from geoagg.jobs.layers import one_layer
from geoagg.jobs.sampler import Sampler
from geoagg.jobs.start_legend import legend_of
from geoagg.limits import MAX_CLASSES
from geoagg.members import CLOSED, NEAR, OTHER, START, with_prefix
from geoagg.models.domains.by_origin import ByOrigin
from geoagg.models.domains.domain import Domain
from geoagg.models.domains.origins import ANY, UNKNOWN, parse_rule, start_areas
from geoagg.models.domains.transitions import Transitions
from geoagg.models.shares.inputs import prior_offset
from geoagg.settings.table import StartSettings

_ROUNDING = 0.02  # by which shares may pass 1, as whole percentages do
_NEGLIGIBLE = 1e-6
_MUCH_MISSING = 0.02


@dataclass(frozen=True, eq=False)
class EarlierMap:
    """A raster of fractions, and the class of each of its bands."""

    layer: Layer
    names: list[str]
    fill_gaps: bool | int

    @classmethod
    def of(cls, job: Any, classes: Sequence[str]) -> Self | None:
        """The job's earlier map, if any, under the names of `classes` where it has them."""
        if job.start is None:
            return None
        layer, names = legend_of(job, classes)
        if UNKNOWN in names or len(set(names)) > MAX_CLASSES:
            raise InputError(
                f"--start has the classes {listing(dict.fromkeys(names))}, but may have up to "
                f"{MAX_CLASSES}, and none called {UNKNOWN!r}. "
                "Group them with --start-class NAME=A,B."
            )
        return cls(layer, names, job.fill_gaps)

    def laid_on(self, ds: xr.Dataset, sampler: Sampler, rooms: Sequence[Domain]) -> xr.Dataset:
        """The members with this map as their origins."""
        bands = sampler.sample({"start": self.layer}, self.fill_gaps)
        return with_origins(ds, list(bands.values()), self.names, rooms)


def origins_in(room: Domain, names: Sequence[str], rooms: Sequence[Domain]) -> list[str]:
    """The earlier classes that a season follows: all but the other seasons', with `other` last."""
    foreign = {name for other in rooms if other != room for name in other.classes}
    return [*(name for name in dict.fromkeys(names) if name not in {*foreign, OTHER}), OTHER]


def with_origins(
    ds: xr.Dataset, bands: Sequence[xr.Variable], names: Sequence[str], rooms: Sequence[Domain]
) -> xr.Dataset:
    """Give each room its earlier map. Bands with one name add up, and what all leave is `other`."""
    arrays = {str(at): band.data for at, band in enumerate(bands)}
    coords: dict[str, Any] = {}
    for room in rooms:
        origins = origins_in(room, names, rooms)
        belongs = np.array([[name == origin for origin in origins] for name in names], np.float32)
        held = map_rows(_as_fractions, arrays, belongs, tail=(len(origins),), dtype=np.float32)
        coords |= {room.prefix + START + k: ("member", held[:, o]) for o, k in enumerate(origins)}
    return ds.assign_coords(coords)


def with_closed(ds: xr.Dataset, job: StartSettings, sampler: Sampler) -> xr.Dataset:
    """Add the rasters that say where transitions are ruled out."""
    for rule, source in job.rule_out_in.items():
        layer = replace(one_layer(source, option("--rule-out-in", rule)), role="exclusion")
        closed = xr.DataArray(sampler.sample({"closed": layer})["closed"])
        ds = ds.assign_coords({CLOSED + rule: prior_offset(exclude=closed).variable})
    return ds


def with_surroundings(ds: xr.Dataset, rooms: Sequence[Domain]) -> xr.Dataset:
    """Add what the earlier map has around each member, and compute the members."""
    near_name = {
        name: room.prefix + NEAR + name.removeprefix(room.prefix + START)
        for room in rooms
        for name in with_prefix(ds, room.prefix + START)
    }
    near = surroundings(ds, list(near_name))
    return keep_members(ds.assign_coords(dict(zip(near_name.values(), near, strict=True))))


def is_on_earlier_map(ds: xr.Dataset, room: Domain) -> xr.Variable:
    """Whether the earlier map has a value for each member."""
    first, *others = (ds[name].variable for name in with_prefix(ds, room.prefix + START))
    return sum(others, first) > 0


def check_rule(rule: str, seasons: Sequence[tuple[Sequence[str], Sequence[str]]]) -> str:
    """The origin that a rule names. It must suit the origins and classes of some one season."""
    for origins, classes in seasons:
        if names := parse_rule(rule, origins, classes):
            return names[0]
    origins, classes = (list(dict.fromkeys(chain(*side))) for side in zip(*seasons, strict=True))
    if parse_rule(rule, origins, classes):
        raise InputError(
            f"{rule!r} cannot be ruled out, since its classes are in different seasons, and each "
            "season follows its own land. Name two classes of one season."
        )
    raise InputError(
        f"{rule!r} cannot be ruled out. Write FROM:TO, with FROM one of {listing(origins, 20)} "
        f"and TO one of {listing(classes, 20)}. Either may be {ANY}, for any."
    )


def for_saved_fit(ds: xr.Dataset, domains: Sequence[ByOrigin], has_units: bool) -> xr.Dataset:
    """Check another earlier map against the one that a fit knows, and add its surroundings."""
    for domain in domains:
        areas = start_areas(domain.within.cut(ds).members)
        _check_against_fit(areas, domain.transitions)
        if dropped := [r for r in domain.transitions.local_rules if CLOSED + r not in ds.coords]:
            warn(f"The fit had --rule-out-in {listing(dropped)}, but this command does not.")
    if has_units:
        tell_of_gaps(areas)
    else:  # what lies off the earlier map is left blank
        ds = ds.assign(area=ds["area"].variable * is_on_earlier_map(ds, domains[0]))
    return with_surroundings(ds, domains)


def _check_against_fit(areas: pd.DataFrame, known: Transitions) -> None:
    """Refuse an earlier map, given by its `areas`, whose classes are not the fit's origins."""
    new = areas.drop(columns=[*known.origins, UNKNOWN], errors="ignore").sum()
    lacking = [name for name in known.origins if name not in areas]
    if new.any() and (lacking or new.sum() > _MUCH_MISSING * areas.to_numpy().sum()):
        raise InputError(
            f"--start has {listing(new.index[new > 0], 20)}, but the model began from a map of "
            f"{listing(known.origins, 20)}. Name the classes so, with --start-class NAME=A,B."
        )
    if new.any():
        warn(f"The model never saw {listing(new.index[new > 0])}, which counts as {UNKNOWN}.")
    if lacking:
        warn(f"--start lacks {listing(lacking, 20)}, which the model's own earlier map had.")


def tell_of_gaps(areas: pd.DataFrame) -> None:
    """Say how much land the earlier map lacks, given its areas by unit and origin."""
    missing = areas[UNKNOWN].sum() / areas.to_numpy().sum()
    if missing > 1 - _NEGLIGIBLE:
        raise InputError("The earlier map has no value in any unit. Check --start and its CRS.")
    if missing > 0:
        (warn if missing > _MUCH_MISSING else note)(
            f"The earlier map lacks {missing:.2%} of the area, most of all in "
            f"{listing(areas[UNKNOWN][areas[UNKNOWN] > 0].nlargest(3).index)}. That land is mapped "
            f"from its surroundings and the layers, and its flows are from {UNKNOWN!r}."
        )


def _as_fractions(columns: dict[str, NDArray], belongs: NDArray) -> NDArray:
    """Each member's fraction of each origin. A band that is missing where others are not is 0."""
    bands = np.column_stack(list(columns.values()))
    held = np.nan_to_num(bands) @ belongs
    is_known = ~np.isnan(bands).all(1)
    total = held.sum(1)
    if (is_wrong := (total > 1 + _ROUNDING) | (bands < -_NEGLIGIBLE).any(1)).any():
        raise InputError(
            f"A cell of --start holds {listing(f'{value:g}' for value in bands[is_wrong][0])}, "
            "but shares are 0 or more and sum to 1 at most. Divide percentages by 100, name the "
            "seasons of bands that overlap, or declare a fill value with FILE::nodata=255."
        )
    held[:, -1] += (1 - total).clip(0) * is_known
    held[held < _NEGLIGIBLE / 10] = 0
    held[held[:, -1] < _NEGLIGIBLE, -1] = 0  # float32 shares that fill a cell leave this much
    return held / held.sum(1, keepdims=True).clip(0.5)
