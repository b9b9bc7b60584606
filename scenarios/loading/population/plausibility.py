"""What a raster's values are. Few population rasters say, and an elevation model would read just as well."""

import re
from pathlib import PurePath

import numpy as np

from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.terrain.rasters import Raster

_OF_PEOPLE = re.compile(r"pop|ppp|hrsl|landscan|_general_|people|persons|einwohner|bev(oe|ö)lk|[cz]ensus|_pd_")
_OF_OTHER_THINGS = re.compile(
    r"(?<![a-z])(dem|dtm|dsm|dgm|mnt|srtm|gebco|smod|built)(?![a-z])|elevation|terrain|hillshade|aw3d|fabdem|astgtm"
)
_OF_A_DENSITY = re.compile(r"densit|dichte|(?<![a-z])(pd|dens|popdens?)(?![a-z])|(per|/)[ _]?(sq|square)?[ _]?k(m|ilo)")
_OF_META = re.compile("high.?resolution|hrsl|_general_")
"""Meta calls its counts "population density maps"."""
_OF_A_LENGTH = re.compile(r"m|met(er|re)s?|ft|foot|feet")
_MOST_PER_KM2 = 250_000
"""On average: several times what the most crowded city districts have."""
_SMOOTH_PER_KM2, _SMOOTH_BEND = 15_000, 0.05
_FEWEST_CELLS = 100
_ADVICE = 'An elevation model belongs in --terrain. If these are people, set people_per = "cell" or "km2".'


def _label(raster: Raster) -> str:
    dataset = raster.dataset
    return " ".join(filter(None, [PurePath(raster.name).name, dataset.descriptions[0], dataset.units[0]])).lower()


def is_a_density(raster: Raster) -> bool:
    """By its name or its band's, as with WorldPop's `_pd_` and GPW's `density`."""
    return bool(_OF_A_DENSITY.search(_label(raster)) and not _OF_META.search(_label(raster)))


def refuse_by_its_header(raster: Raster) -> None:
    """Refuse a raster whose format, unit or name is that of something else."""
    label, dataset = _label(raster), raster.dataset
    has_heights = dataset.driver == "SRTMHGT" or _OF_A_LENGTH.fullmatch((dataset.units[0] or "").lower())
    if has_heights or (_OF_OTHER_THINGS.search(label) and not _OF_PEOPLE.search(label)):
        cause = "by its name or its unit, it holds elevations or another quantity, not people"
        raise InputError(raster.name, cause, _ADVICE)


def _is_like_ground(values: Floats) -> bool:
    """Ground changes from nearly every cell to the next, and little compared with its height. Settlement is patchy."""
    left, middle, right = values[:, :-2], values[:, 1:-1], values[:, 2:]
    filled = (left > 0) & (middle > 0) & (right > 0)
    if filled.sum() < max(_FEWEST_CELLS, 0.8 * (values > 0).sum()):
        return False
    bend = np.abs(left + right - 2 * middle)[filled] / middle[filled]
    return bool(np.median(bend) < _SMOOTH_BEND and np.mean((left != right)[filled]) > 0.5)


def refuse_by_its_values(raster: Raster, values: Floats, per_km2: float) -> None:
    """Refuse values that cannot be people, of whom there would be so many where there are any."""
    is_named = bool(_OF_PEOPLE.search(_label(raster)))
    is_impossible = per_km2 > _MOST_PER_KM2 and (values > 0).sum() >= _FEWEST_CELLS
    if is_impossible or (not is_named and per_km2 > _SMOOTH_PER_KM2 and _is_like_ground(values)):
        cause = f"looks like elevations or densities, not counts: it would have {per_km2:,.0f} people per km²"
        raise InputError(raster.name, cause, _ADVICE)
