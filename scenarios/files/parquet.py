"""GeoParquet as a layer, and Parquet without a geometry as a table. pyogrio's own GDAL reads neither."""

import csv
import io
import json
from typing import Any

from scenarios import limits
from scenarios.errors import InputError
from scenarios.files.layers import Layer
from scenarios.files.numbers import stored_value


def _text(value: Any) -> str:
    if isinstance(value, dict | list):
        return json.dumps(value, default=str)
    return "" if value != value or isinstance(value, bytes) else stored_value(value)


def _geometry_column(schema: Any, source: str) -> tuple[str | None, str | None]:
    """Its name and its CRS. GeoParquet's default is WGS 84, and a null says that the CRS is not known."""
    if b"geo" not in (schema.metadata or {}):
        binary = (field.name for field in schema if "binary" in str(field.type) or "wkb" in str(field.type))
        return next((name for name in binary if name.lower() in ("geometry", "geom", "wkb")), None), None
    facts = json.loads(schema.metadata[b"geo"])
    column = facts["columns"][facts["primary_column"]]
    if column["encoding"].upper() != "WKB":
        raise InputError(source, f"is GeoParquet in GeoArrow's {column['encoding']} encoding", "Save it with WKB.")
    crs = column.get("crs", "EPSG:4326")
    return facts["primary_column"], json.dumps(crs) if isinstance(crs, dict) else crs


def _as_csv(columns: dict[str, list[str]]) -> bytes:
    stream = io.StringIO()
    csv.writer(stream).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return stream.getvalue().encode()


def read_parquet(content: bytes, source: str, limit: limits.Limit) -> Layer | bytes:
    """The layer of a GeoParquet file; or, for Parquet without a geometry, its table as CSV."""
    import pyarrow as pa
    import shapely
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        limit.check(file.metadata.num_rows, source)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        limits.UNPACKED_BYTES.check(sum(group.total_byte_size for group in groups), source)
        geometry, crs = _geometry_column(file.schema_arrow, source)
        columns = file.read().to_pydict()
        shapes = shapely.force_2d(shapely.from_wkb(columns.pop(geometry), on_invalid="ignore")) if geometry else []
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(source, f"is not a readable Parquet file: {error!r:.200}", "Download it again.") from None
    attributes = {name: list(map(_text, values)) for name, values in columns.items()}
    return Layer(source, list(shapes), attributes, crs) if geometry else _as_csv(attributes)
