"""Random zones in every format: each point inside one is forbidden after reading, or the file is refused."""

import json
import zipfile
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyogrio
import pytest
import shapely
from pyarrow import parquet
from pyproj import Geod, Transformer

import ilacsim
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.model.flight.airspace import Airspace

EARTH = Geod(ellps="WGS84")
DRAWS = 12


class Circle(NamedTuple):
    lon_deg: float
    lat_deg: float
    radius_m: float


def around(lon_deg, lat_deg, azimuth_deg, away_m):
    return np.array(EARTH.fwd(*np.broadcast_arrays(lon_deg, lat_deg, azimuth_deg, away_m))[:2]).T


def random_part(rng, middle):
    """A circle, or a star of few or many corners, in either direction, that may have a hole."""
    ((lon_deg, lat_deg),) = around(*middle, rng.uniform(0, 360, 1), rng.uniform(0, 1500)).tolist()
    radius_m = rng.uniform(30, 500)
    if rng.random() < 0.3:
        return Circle(lon_deg, lat_deg, radius_m)
    corners = rng.choice([6, 12, 90])
    azimuth_deg = (np.arange(corners) + rng.random(corners) / 2)[:: rng.choice([1, -1])] * 360 / corners
    shell = around(lon_deg, lat_deg, azimuth_deg, radius_m * rng.uniform(0.7, 1, corners))
    holes = [around(lon_deg, lat_deg, azimuth_deg[::-1], radius_m * 0.3)] * int(rng.random() < 0.4)
    return shapely.Polygon(shell, holes)


def points_in(part, rng):
    """With the very edge."""
    if isinstance(part, Circle):
        return around(*part[:2], rng.uniform(0, 360, 200), part.radius_m * np.minimum(rng.uniform(0, 1.5, 200), 1))
    points = rng.uniform(part.bounds[:2], part.bounds[2:], (200, 2))
    return np.concatenate([points[shapely.contains_xy(part, *points.T)], shapely.get_coordinates(part)])


def flat(zones):
    """For formats that have one shape and one radius a row. Polygons of a zone stay together, and may overlap."""
    rows = [(shapely.Point(part[:2]), part.radius_m) for zone in zones for part in zone if isinstance(part, Circle)]
    polygons = ([part for part in zone if not isinstance(part, Circle)] for zone in zones)
    return rows + [(shapely.MultiPolygon(parts), None) for parts in polygons if parts]


def geojson(zones, folder, lines=False):
    features = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": {"radius_m": radius_m}}
        for shape, radius_m in flat(zones)
    ]
    whole = json.dumps({"type": "FeatureCollection", "features": features})
    return text_file(folder / "zones.json", "\n".join(map(json.dumps, features)) if lines else whole)


def text_file(path, text):
    path.write_text(text)
    return path


def ed318(zones, folder):
    def geometry(part):
        if isinstance(part, Circle):
            return {"type": "Point", "coordinates": part[:2], "extent": {"subType": "Circle", "radius": part.radius_m}}
        return {"type": "GeometryCollection", "geometries": [part.__geo_interface__]}

    collections = ({"type": "GeometryCollection", "geometries": list(map(geometry, zone))} for zone in zones)
    features = [{"type": "Feature", "geometry": one, "properties": {"type": "PROHIBITED"}} for one in collections]
    return text_file(folder / "zones.json", json.dumps({"type": "FeatureCollection", "features": features}))


def ed269(zones, folder):
    def volume(part):
        circle = isinstance(part, Circle) and {"type": "Circle", "center": part[:2], "radius": part.radius_m}
        limits = {"uomDimensions": "M", "lowerLimit": 30, "lowerVerticalReference": "AGL"}
        return limits | {"horizontalProjection": circle or part.__geo_interface__}

    features = [{"restriction": "PROHIBITED", "geometry": list(map(volume, zone))} for zone in zones]
    return text_file(folder / "zones.json", json.dumps({"features": features}))


def kml_text(zones):
    def ring(tag, line):
        points = " ".join(f"{lon},{lat},0" for lon, lat in line.coords)
        return f"<{tag}><LinearRing><coordinates>{points}</coordinates></LinearRing></{tag}>"

    def mark(shape, radius_m):
        if radius_m:
            data = f'<ExtendedData><Data name="radius_m"><value>{radius_m}</value></Data></ExtendedData>'
            return f"{data}<Point><coordinates>{shape.x},{shape.y}</coordinates></Point>"
        rings = (
            ring("outerBoundaryIs", part.exterior) + "".join(ring("innerBoundaryIs", hole) for hole in part.interiors)
            for part in shape.geoms
        )
        return "<MultiGeometry>" + "".join(f"<Polygon>{text}</Polygon>" for text in rings) + "</MultiGeometry>"

    nested = [f"<Folder><name>f</name><Placemark>{mark(*row)}</Placemark>" for row in flat(zones)]
    return f"<kml><Document>{''.join(nested)}{'</Folder>' * len(nested)}</Document></kml>"


def kmz(zones, folder):
    with zipfile.ZipFile(folder / "zones.kmz", "w") as archive:
        links = (
            f"<NetworkLink><Link><href>in/{number}.kml</href></Link></NetworkLink>" for number in range(len(zones))
        )
        archive.writestr("doc.kml", f"<kml><Document>{''.join(links)}</Document></kml>")
        for number, zone in enumerate(zones):
            archive.writestr(f"in/{number}.kml", kml_text([zone]))
    return folder / "zones.kmz"


def overpass(zones, folder):
    """It has no circles, so each is a node with a tag; and each outer ring is split into two ways."""

    def way(role, corners):
        return {"type": "way", "role": role, "geometry": [{"lon": lon, "lat": lat} for lon, lat in corners]}

    elements = []
    for number, part in enumerate(part for zone in zones for part in zone):
        if isinstance(part, Circle):
            tags = {"radius": f"{part.radius_m / 1000} km"}
            elements.append({"type": "node", "id": number, "lon": part.lon_deg, "lat": part.lat_deg, "tags": tags})
        else:
            outer = [way("outer", part.exterior.coords[:4]), way("outer", part.exterior.coords[3:][::-1])]
            inner = [way("inner", hole.coords) for hole in part.interiors]
            elements.append({"type": "relation", "id": number, "tags": {}, "members": outer + inner})
    return text_file(folder / "zones.json", json.dumps({"elements": elements}))


def topojson(zones, folder):
    arcs, geometries = [], []
    for shape, radius_m in flat(zones):
        if radius_m:
            geometries.append({"type": "Point", "coordinates": shape.coords[0], "properties": {"radius_m": radius_m}})
            continue
        rings = [[part.exterior, *part.interiors] for part in shape.geoms]
        numbers = [[[arcs.append(list(ring.coords)) or len(arcs) - 1] for ring in part] for part in rings]
        geometries.append({"type": "MultiPolygon", "arcs": numbers, "properties": {}})
    objects = {f"layer{half}": {"type": "GeometryCollection", "geometries": geometries[half::2]} for half in (0, 1)}
    return text_file(folder / "zones.topojson", json.dumps({"type": "Topology", "objects": objects, "arcs": arcs}))


def wkt_table(zones, folder):
    rows = "".join(
        f'"{shape.wkt}",{shape.centroid.y},{shape.centroid.x},{radius_m or ""}\n' for shape, radius_m in flat(zones)
    )
    return text_file(folder / "zones.csv", "wkt,lat,lon,radius_m\n" + rows)


def geoparquet(zones, folder):
    shapes, radii_m = zip(*flat(zones), strict=True)
    facts = {"geo": json.dumps({"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB"}}})}
    table = pa.table({"geometry": [shape.wkb for shape in shapes], "radius_m": radii_m}, metadata=facts)
    parquet.write_table(table, folder / "zones.parquet")
    return folder / "zones.parquet"


def by_gdal(driver, suffix, has_layers):
    """Each row is a layer, or a file in a folder of its own. The coordinates are Web Mercator's."""
    to_mercator = Transformer.from_crs(4326, 3857, always_xy=True)

    def write(zones, folder):
        for number, (shape, radius_m) in enumerate(flat(zones)):
            path = folder / ("" if has_layers else f"part{number}") / f"zones{suffix}"
            path.parent.mkdir(exist_ok=True)
            moved = shapely.transform(shape, lambda points: np.array(to_mercator.transform(*points.T)).T)
            options = {
                "crs": "EPSG:3857",
                "geometry_type": shape.geom_type,
                "layer": f"layer{number}" if has_layers else None,
            }
            pyogrio.raw.write(
                path, shapely.to_wkb([moved]), [np.array([radius_m], float)], ["radius_m"], driver=driver, **options
            )
        if has_layers:
            return path
        members = sorted(folder.glob("part*/*"))
        with zipfile.ZipFile(folder / "zones.zip", "w") as archive:
            for member in members:
                archive.write(member, member.relative_to(folder))
        return folder / "zones.zip"

    return write


WRITERS = {
    "GeoJSON": geojson,
    "GeoJSON lines": lambda zones, folder: geojson(zones, folder, lines=True),
    "ED-318": ed318,
    "ED-269": ed269,
    "KML": lambda zones, folder: text_file(folder / "zones.kml", kml_text(zones)),
    "KMZ": kmz,
    "Overpass": overpass,
    "TopoJSON": topojson,
    "WKT": wkt_table,
    "GeoParquet": geoparquet,
    "GeoPackage": by_gdal("GPKG", ".gpkg", has_layers=True),
    "geodatabase": by_gdal("OpenFileGDB", ".gdb", has_layers=True),
    "shapefiles": by_gdal("ESRI Shapefile", ".shp", has_layers=False),
    "FlatGeobuf": by_gdal("FlatGeobuf", ".fgb", has_layers=False),
    "GML": by_gdal("GML", ".gml", has_layers=False),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_point_of_a_written_zone_is_forbidden(kind, tmp_path):
    """These files are all well-formed, so none may be refused either."""
    for seed in range(DRAWS):
        rng = np.random.default_rng([seed, list(WRITERS).index(kind)])
        middle = rng.uniform([-170, -65], [170, 65]).tolist()
        zones = [[random_part(rng, middle) for _ in range(rng.integers(1, 4))] for _ in range(rng.integers(1, 5))]
        (folder := tmp_path / str(seed)).mkdir()
        users = [{"id": "a", "lon_deg": middle[0], "lat_deg": middle[1]}]
        area = {"x_m": [-2500, 2500], "y_m": [-2500, 2500]}
        file = {"path": str(WRITERS[kind](zones, folder))}
        scenario = ilacsim.load_scenario({"users": users, "area": area, "no_fly_files": [file]})
        inside = np.concatenate([points_in(part, rng) for zone in zones for part in zone])
        airspace = Airspace(scenario)
        assert not airspace.allows(*LocalFrame(scenario.origin).to_metres(*inside.T[::-1])).any(), seed
        assert airspace.allows(np.array([-2200.0, 2200]), np.zeros(2)).all(), seed
