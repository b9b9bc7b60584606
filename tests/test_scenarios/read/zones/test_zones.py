"""No-fly zones from files, and as circles."""

import json

import numpy as np
import shapely
from pyproj import Geod

import ilacsim
from ilacsim.scenarios.coordinates import LocalFrame
from tests.published import FILES, SOMEONE, written


def holds_a_circle(scenario, lat_deg, lon_deg, radius_m):
    zone = shapely.Polygon(scenario.no_fly[0].polygon_m)
    rim = Geod(ellps="WGS84").fwd([lon_deg] * 90, [lat_deg] * 90, np.arange(90) * 4, [radius_m - 0.01] * 90)
    inside = shapely.contains_xy(zone, *LocalFrame(scenario.origin).to_metres(rim[1], rim[0]))
    return inside.all() and zone.area < 1.01 * np.pi * radius_m**2


def test_circles_and_zone_files(tmp_path, caplog):
    def with_zones(path):
        return ilacsim.load_scenario({"users": SOMEONE, "no_fly_files": [{"path": str(path)}]})

    assert holds_a_circle(with_zones(FILES / "zones_ed269.json"), 36.001, 19.001, 80)
    circle = {"centre_deg": [36.001, 19.001], "radius_m": 80}
    assert holds_a_circle(ilacsim.load_scenario({"users": SOMEONE, "no_fly": [circle]}), 36.001, 19.001, 80)
    (zone,) = json.loads((FILES / "zones_ed269.json").read_text())["features"]
    (volume,) = zone["geometry"]
    far = volume | {"horizontalProjection": {"type": "Circle", "center": [27, 40], "radius": 80}}
    high = volume | {"uomDimensions": "FT", "lowerLimit": 400, "lowerVerticalReference": "AGL"}
    low = high | {"lowerLimit": 300}
    zones = [zone | {"geometry": [far, high, low]}, zone | {"restriction": "NO_RESTRICTION"}]
    (tmp_path / "all.json").write_text(json.dumps(zones))
    assert len(with_zones(tmp_path / "all.json").no_fly) == 1
    assert "1 that restrict nothing, 1 over 3,000 m" in caplog.text
    assert "do not apply: 'Zone' (from 122 m above the ground)" in caplog.text
    lake = shapely.Point(19.002, 36.002).buffer(0.001, quad_segs=1000)
    scenario = with_zones(written(tmp_path / "lake.gpkg", [lake], name=["lake"]))
    corners_m = LocalFrame(scenario.origin).to_metres(*shapely.get_coordinates(lake).T[::-1])
    assert (
        shapely.contains_xy(shapely.Polygon(scenario.no_fly[0].polygon_m), *corners_m).all()
        and len(scenario.no_fly[0].polygon_m) < 40
    )


def test_a_city_of_zones_keeps_them_all_and_those_in_the_area_as_they_are(tmp_path):
    centres = [(36.001, 19.001)] + [(36.01 + row / 500, 18.99 + column / 400) for row, column in np.ndindex(8, 12)]
    (tmp_path / "a.csv").write_text("lat,lon,radius_m\n" + "".join(f"{lat},{lon},80\n" for lat, lon in centres))
    scenario = ilacsim.load_scenario({"users": SOMEONE, "no_fly_files": [{"path": str(tmp_path / "a.csv")}]})
    assert len(scenario.no_fly) == len(centres) and holds_a_circle(scenario, 36.001, 19.001, 80)
    for zone, centre in zip(scenario.no_fly, centres, strict=True):
        circle = shapely.Point(LocalFrame(scenario.origin).to_metres(*centre)).buffer(79.99)
        assert shapely.Polygon(zone.polygon_m).contains(circle)
