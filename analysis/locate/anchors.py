"""This module reads a user's anchors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis.locate.columns import TableSource, records_of, table_request
from scenarios import limits
from scenarios.arrays import Floats
from scenarios.coordinates import middle_of, refuse_degrees_as_metres, refuse_strays
from scenarios.errors import InputError
from scenarios.read.columns import ANCHOR

GEODETIC, METRIC = ("lat_deg", "lon_deg", "z_m"), ("x_m", "y_m", "z_m")
_FARTHEST_KM = 4000.0


@dataclass(frozen=True)
class AnchorTable:
    """This table holds the anchors. Their positions are x, y, z, or latitude, longitude and ellipsoidal height."""

    ids: list[str]
    position: Floats
    """The positions have shape (anchors, 3), and are NaN for an anchor that only the measurements place."""
    bias_m: Floats
    """Each anchor's ranges are too long by this much."""
    geodetic: bool
    has_heights: bool

    @property
    def keys(self) -> tuple[str, str, str]:
        """Return the names of the three coordinates."""
        return GEODETIC if self.geodetic else METRIC

    def frame(self) -> pd.DataFrame:
        """Return the anchors as a data frame, with the columns of an anchors file."""
        columns = dict(zip(self.keys[: 2 + self.has_heights], self.position.T, strict=False))
        return pd.DataFrame({"id": self.ids, **columns, "bias_m": self.bias_m})


def read_anchors(source: TableSource, encoding: str | None, decimal: str | None) -> AnchorTable:
    """Read and check the anchors. Without heights, all are at 0."""
    needs = [("id", *keys[:2]) for keys in (GEODETIC, METRIC)]
    request = table_request(ANCHOR, needs, limits.USERS, encoding, decimal)
    records = records_of(source, "anchors", request)
    is_metric = any(records["x_m"]) and "y_m" in records and not any(records["lat_deg"])
    geodetic = set(GEODETIC[:2]) <= records.headers.keys() and not is_metric
    keys, ids = GEODETIC if geodetic else METRIC, records["id"]
    values = np.array([records.values(key) if key in records else np.zeros(len(ids)) for key in (*keys, "bias_m")])
    position, bias_m = values[:3].T, np.nan_to_num(values[3])
    is_placed = ~np.isnan(position[:, :2]).all(axis=1)
    if (unusable := np.argwhere(~(np.abs(position) < 1e9) & is_placed[:, None])).size:
        record, column = unusable[0]
        raise InputError(records.where(record, keys[column]), "has no usable value", "Give every anchor a position.")
    if (unnamed := np.flatnonzero(pd.Index(ids).duplicated() | (np.array(ids) == ""))).size:
        cause = f"missing or duplicate id {ids[unnamed[0]]!r}"
        raise InputError(records.where(unnamed[0], "id"), cause, "Give each anchor its own.")
    first, second, _ = position[is_placed].T
    if geodetic and is_placed.any():
        places = [records.where(record) for record in np.flatnonzero(is_placed).tolist()]
        refuse_strays(middle_of(first, second), first, second, places, _FARTHEST_KM)
    else:
        refuse_degrees_as_metres(first, second, records.source)
    return AnchorTable(ids, position, bias_m, geodetic, "z_m" in records)
