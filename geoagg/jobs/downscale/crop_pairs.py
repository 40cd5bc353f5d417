"""Which classes of area each class of production lies on."""

from collections.abc import Mapping, Sequence

from geoagg.errors import InputError, listing, note, warn
from geoagg.io.tables.measures import subject
from geoagg.statistics.by_unit import Statistics
from geoagg.statistics.names import names_for


def crops_under(
    produced: Statistics, addends: Mapping[str, Sequence[str]], grown: Statistics
) -> dict[str, list[str]]:
    """For each class of production, in the areas' order, the classes of area that it lies on.

    That is the same crop in the same season, or in every season if the production has none. A
    combined figure that nothing divides lies on all its `addends`.
    """
    names = [*produced.classes, *grown.classes]
    if len(names) == 2 and not all(map(subject, names)):  # such as area_ha and production_t
        return {names[0]: [names[1]]}
    found = {}
    for name, (season, crop) in _seasons_and_crops(produced).items():
        under = _same_crop(season, crop, grown)
        if not under:
            under = [
                k for addend in addends.get(name, ()) for k in _same_crop(season, addend, grown)
            ]
        # A class that has an area's very name goes before one that is merely like it.
        if under and (name in under or not set(under) & set(produced.classes)):
            found[name] = under
    _check_crops(found, produced.classes, grown.classes)
    return dict(sorted(found.items(), key=lambda item: grown.classes.index(item[1][0])))


def _seasons_and_crops(statistics: Statistics) -> dict[str, tuple[str | None, str]]:
    """Each class's season, if the table has any, and its name without that."""
    season_of = {name: season for season, own in statistics.seasons.items() for name in own}
    return {
        name: (season_of.get(name), name.removeprefix(f"{season_of.get(name)} "))
        for name in statistics.classes
    }


def _same_crop(season: str | None, crop: str, grown: Statistics) -> list[str]:
    """The classes of area that are this crop: in this season, or else in any."""
    crops = {
        name: its_crop
        for name, (its_season, its_crop) in _seasons_and_crops(grown).items()
        if season in (None, its_season)
    }
    alike = names_for(crop, list(dict.fromkeys(crops.values())))
    if len(alike) > 1:
        raise InputError(
            f"It is not clear whether {crop} is the production of {listing(alike)}. "
            "Name each class once with --classes."
        )
    return [name for name in crops if crops[name] in alike] or names_for(crop, list(crops))


def _check_crops(
    found: Mapping[str, Sequence[str]], produced: Sequence[str], grown: Sequence[str]
) -> None:
    """Refuse a pairing that is empty or doubtful, and say which classes have no partner."""
    if not found:
        raise InputError(
            f"--production has {listing(produced, 20)}, but the areas are of "
            f"{listing(grown, 20)}. Name them alike, as in corn_ha and corn_t."
        )
    over = {crop: [name for name in found if crop in found[name]] for crop in grown}
    for crop, names in over.items():
        if len(names) > 1:
            raise InputError(
                f"It is not clear whether {listing(names)} is the production of {crop}. "
                "Name each class once with --classes."
            )
    if lacking := [crop for crop, names in over.items() if not names]:
        warn(f"--production has no figures for {listing(lacking, 20)}, so there are no yields.")
    if strays := [name for name in produced if name not in found]:
        note(f"Production with no area to lie on is left out: {listing(strays, 20)}.")
    for name, crops in found.items():
        if len(crops) > 1:
            note(f"The production {name} lies on the areas of {listing(crops)} together.")
