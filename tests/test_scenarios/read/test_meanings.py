"""What bears on the answer is used or stops the load, in a scenario and in `init` alike."""

import json
import tomllib

import numpy as np
import pytest
import shapely
from pyproj import Geod

import ilacsim
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.read.frame import angle_deg
from ilacsim.scenarios.starter.template import starter_text
from tests.population import raster, total
from tests.published import is_at
from tests.support import FAULTS
from tests.terrain import local_raster, on

FILES = FAULTS / "files"
PEOPLE = FILES / "openair" / "people.csv"


def by_init(people=PEOPLE, stations=None, terrain=(), no_fly=None):
    text, flaw = starter_text(people, stations, terrain, no_fly)
    if flaw:
        raise flaw
    return ilacsim.load_scenario(tomllib.loads(text))


def by_scenario(people, **keys):
    return ilacsim.load_scenario({"user_files": [{"path": str(people), **keys}]})


def saved(tmp_path, text, name="a.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


@pytest.mark.parametrize("load", [by_init, by_scenario])
class TestPeople:
    def test_walls_are_used(self, load):
        assert [user.indoor for user in load(FILES / "indoor-init.csv").users] == ["heavy"] * 6
        assert [user.indoor for user in load(FILES / "indoor-yes.csv").users] == ["light", "light", "no"]

    def test_a_population_is_used(self, load):
        assert [user.people for user in load(FILES / "population-ignored.csv").users] == [1200, 450, 800]

    def test_other_spellings_are_used_and_a_near_miss_is_named(self, load, tmp_path):
        scenario = load(saved(tmp_path, "lat,lon,Indoors,session (min),priorty\n47,12,Ja,2,5\n"))
        assert (scenario.users[0].indoor, scenario.users[0].session_s) == ("light", 120)
        assert "priorty: did you mean priority?" in scenario.notes[0]

    def test_counts_that_may_be_thousands_are_refused(self, load):
        with pytest.raises(ilacsim.InputError, match=r"'1.200' is ambiguous"):
            load(FILES / "thousands.csv")
        assert total(by_scenario(FILES / "thousands.csv", decimal=",")) == 4150

    def test_flats_count_their_people(self, load):
        scenario = load(FILES / "flats-as-one-person" / "blocks.geojson")
        assert total(scenario) == 25 * 32 * 2.5 and "2.5 × building:flats" in scenario.notes[0]

    def test_densities_at_the_points_of_a_grid(self, load):
        """Nine cells of 30″ at 47° N are each 926 m by 634 m, and have 100 people per km²."""
        scenario = load(FILES / "density-points" / "abc_pd_2031_1km_ASCII_XYZ.csv")
        assert total(scenario) == pytest.approx(528, abs=1)

    def test_a_raster_in_web_mercator(self, load):
        assert total(load(FILES / "web-mercator-people" / "people.tif")) == 400

    def test_classes_are_not_added_up(self, load, tmp_path):
        unnamed = raster(tmp_path / "a.tif", np.tile([11, 21, 30, 11], (4, 1)))
        for path in (FILES / "settlement-classes" / "GHS_SMOD_POP2031_TEST_54009_1K.tif", unnamed):
            with pytest.raises(ilacsim.InputError, match="codes of classes"):
                load(path)

    def test_cityjson_is_named(self, load):
        with pytest.raises(ilacsim.InputError, match=r"is a CityJSON model.*cjio"):
            load(FILES / "cityjson" / "town.city.json")


def test_buildings_without_a_count_say_so_and_name_what_could_tell(tmp_path):
    (note,) = by_scenario(saved(tmp_path, "lat,lon,building,building:levels\n47,12,yes,8\n")).notes
    assert "each is one user until `people` is set" in note and "'building:levels'" in note


@pytest.mark.parametrize("count", [25, 700])
def test_init_calls_no_building_a_person(count, tmp_path, caplog):
    rows = [f"{47 + number % 30 / 1e4},{12 + number // 30 / 1e4},yes" for number in range(count)]
    text, _ = starter_text(saved(tmp_path, "\n".join(["lat,lon,building", *rows])), None, (), None)
    assert f"Each of the {count} users" in text and f"{count} people" not in text + caplog.text


def masts(tmp_path, header, *cells, **keys):
    rows = [f"m{number},47.00{number},12,{cell}" for number, cell in enumerate(cells)]
    file = {"path": str(saved(tmp_path, "\n".join([f"id,lat,lon,{header}", *rows]))), **keys}
    places = {"user_files": [{"path": str(PEOPLE)}], "station_files": [file]}
    return ilacsim.load_scenario(places | {"radio": {"technology": "lte"}}).stations


def test_masts_without_4g_serve_nobody():
    stations = by_init(stations=FILES / "masts-without-4g" / "masts.csv").stations
    assert [(mast.serves, mast.anchor) for mast in stations] == [(False, False)] * 5


@pytest.mark.parametrize("name", ["masts.csv", "masts-hs.csv"])
def test_masts_out_of_service_are_left_out(name):
    scenario = by_init(stations=FILES / "masts-out-of-service" / name)
    assert not scenario.stations and "5 that do not work" in " ".join(scenario.notes)


@pytest.mark.parametrize(
    ("header", "working", "failed"),
    [
        ("Status", "In service", "Out of Service"),
        ("statut", "En service", "Projet approuvé"),
        ("Zustand", "in Betrieb", "außer Betrieb"),
        ("estado", "Operativo", "Fuera de servicio"),
        ("状態", "正常", "停波中"),
        ("remark", "on a roof", "Destroyed"),
        ("district,LTE tilt,built,etat", "HS,0,0,OK", "HS,2,1999,HS"),
        ("operational", "1", "0"),
        ("is_damaged", "no", "yes"),
        ("voix2g,voix4g,data4g", "HS,NE,OK", "OK,OK,HS"),
        ("state,condition", "OK,", "TX,collapsed"),
        ("2G,3G,4G", "0,0,1", "1,1,0"),
        ("site_4g,site_5g,date_5g", "1,0,", "0,1,2021-01-05"),
        ("LTE800,LTE1800,Nr.", "false,true,1", "false,false,2"),
        ("GSM,LTE", ",x", "x,"),
        ("2G,3G,Technology", "1,1,LTE-A", "1,1,"),
        ("5G,Standard", "0,L800", "1,N78"),
        ("Tecnología", "4G+", "WCDMA"),
        ("techno_de", '"Technologie 3G,4G"', "Technologie 3G"),
        ("TOEPASSING", "LTE 800", "GSM900/UMTS"),
        ("type", "eNodeB", "TETRA"),
    ],
)
def test_only_a_working_mast_with_lte_serves(header, working, failed, tmp_path):
    assert [mast.id for mast in masts(tmp_path, header, working, failed) if mast.serves] == ["m0"]


def test_a_state_that_is_not_understood_stops_the_load_until_where_chooses(tmp_path):
    with pytest.raises(ilacsim.InputError, match=r'(?s)holds C, G.*where = \{ "status"'):
        masts(tmp_path, "status", "C", "G")
    assert [mast.id for mast in masts(tmp_path, "status", "C", "G", where={"status": "G"})] == ["m1"]


def test_masts_in_an_unknown_grid_ask_for_its_crs():
    with pytest.raises(ilacsim.InputError, match='crs = "EPSG:32633"'):
        by_init(stations=FILES / "masts-grid-no-crs" / "few.csv")


def test_degrees_with_the_side_among_their_digits():
    scenario = by_init(stations=FILES / "masts-letter-degrees" / "masts.csv")
    assert is_at(scenario, scenario.stations, [(47 + 14 / 3600, 12 + 7 / 3600), (47 - 7 / 3600, 12 - 25 / 3600)])
    assert angle_deg("0123000W", "EW") == -12.5


def test_a_city_of_masts_is_within_the_limit(tmp_path):
    rows = [f"{47 + row / 1000},{12 + column / 1000}" for row, column in np.ndindex(46, 46)]
    file = {"path": str(saved(tmp_path, "\n".join(["lat,lon", *rows])))}
    scenario = ilacsim.load_scenario({"user_files": [{"path": str(PEOPLE)}], "station_files": [file]})
    assert len(scenario.stations) == 2116


def test_a_collar_of_zeros_is_no_ground():
    folder = FILES / "zero-collar"
    with pytest.raises(ilacsim.InputError, match="void"):
        by_init(folder / "people.csv", terrain=[folder / "ground.tif"])
    assert by_init(folder / "people.csv", terrain=[folder / "true.tif"]).ground.elevation_m(0, 0) > 760


def test_the_sea_beside_a_shore_is_no_collar(tmp_path):
    path = local_raster(tmp_path / "a.tif", lambda x_m, _: np.maximum(0.3 * (x_m - 300), 0))
    scenario = ilacsim.load_scenario({"users": [{"id": "a", "x_m": 100, "y_m": 300}], **on(path)})
    assert scenario.ground.elevation_m(100, 300) == 0 and scenario.ground.is_known(100, 300)


def test_heights_in_decimetres_are_named():
    folder = FILES / "decimetres"
    with pytest.raises(ilacsim.InputError, match=r"(?s)steeper than 3\d°.*decimetres.*terrain\.unit"):
        by_init(terrain=[folder / "ground.tif"])
    with pytest.raises(ilacsim.InputError, match=r"(?s)which no land has.*decimetres"):
        by_init(terrain=[folder / "high.tif"])
    keys = {"user_files": [{"path": str(PEOPLE)}], "terrain": {"path": str(folder / "high.tif"), "unit": "dm"}}
    assert 1160 <= ilacsim.load_scenario(keys).ground.elevation_m(0, 0) <= 1240


def test_points_are_no_terrain():
    with pytest.raises(ilacsim.InputError, match=r"(?s)is a map of points.*gdal_grid"):
        by_init(terrain=[FILES / "point-terrain" / "ground.geojson"])


def test_a_grid_of_height_limits_is_open_below_them(tmp_path):
    path = FILES / "height-limit-grid" / "grid.geojson"
    scenario = by_init(no_fly=path)
    assert [zone.floor_m for zone in scenario.raised_zones] == [121.92] * 24 and len(scenario.no_fly) == 1
    document = json.loads(path.read_text())
    document["features"] = document["features"][:1]  # One shape is no grid, so its ceiling is its top.
    assert len(by_init(no_fly=saved(tmp_path, json.dumps(document), "a.geojson")).no_fly) == 1


def test_an_openair_circle():
    scenario = by_init(no_fly=FILES / "openair" / "zones.txt")
    (zone,) = scenario.no_fly
    centre = shapely.Point(LocalFrame(scenario.origin).to_metres(47.00556, 12.00556))
    outline = shapely.Polygon(zone.polygon_m)
    assert zone.name == "QUARRY" and outline.exterior.distance(centre) == pytest.approx(185.2, abs=1)
    assert outline.contains(centre) and outline.area < 1.02 * np.pi * 185.2**2


def with_airspace(tmp_path, lines, floor="GND"):
    text = f"* A comment\r\nAC R\r\nAN A\r\nAL {floor}\r\nAH FL95\r\nV X=47:02:00 N 012:00:00 E\r\n{lines}\r\n"
    zones = [{"path": str(saved(tmp_path, text, "a.txt"))}]
    return ilacsim.load_scenario({"users": [{"id": "a", "lat_deg": 47.01, "lon_deg": 12}], "no_fly_files": zones})


CENTRE = "DP 47:02.000N 012:00.000E"
ENDS = "47:03:00N 012:00:00E, 47:02:00N 012:01:27.8E"


@pytest.mark.parametrize(
    ("lines", "closed_deg"),
    [
        (f"{CENTRE}\nDA 1,0,90", [45]),
        (f"{CENTRE}\nV D=-\nDA 1,0,90 * the long way", [135, 225, 315]),
        (f"{CENTRE}\nDB {ENDS}", [45]),
        (f"{CENTRE}\nV D = -\nDB {ENDS}", [135, 225, 315]),
        ("V W=2\nDY 47:02:00N 012:00:00E\nDY 47:09:00N 012:00:00E", [45, 135, 225, 315]),
    ],
)
def test_openair_arcs_and_airways(lines, closed_deg, tmp_path):
    """Each reaches one nautical mile from its centre."""
    scenario = with_airspace(tmp_path, lines)

    def is_closed(bearing_deg, away_m):
        lon_deg, lat_deg, _ = Geod(ellps="WGS84").fwd(12, 47 + 2 / 60, bearing_deg, away_m)
        return not Airspace(scenario).allows(*LocalFrame(scenario.origin).to_metres(lat_deg, lon_deg))

    assert [bearing for bearing in (45, 135, 225, 315) if is_closed(bearing, 1845)] == closed_deg
    assert not is_closed(closed_deg[-1], 2700) and not is_closed(135, 1900)


@pytest.mark.parametrize(("floor", "expected"), [("2500ft", (762, "sea")), ("1000 AGL", (304.8, "ground"))])
def test_openair_floors(floor, expected, tmp_path):
    (zone,) = with_airspace(tmp_path, "DC 0.5", floor).raised_zones
    assert (zone.floor_m, zone.above) == expected


def test_openair_with_old_line_ends(tmp_path):
    text = (FILES / "openair" / "zones.txt").read_text().replace("\n", "\r")
    assert len(by_init(no_fly=saved(tmp_path, text, "a.txt")).no_fly) == 1


@pytest.mark.parametrize(
    "lines", [f"{CENTRE}\nDP 47:03:00N\nDA 1,0,90", "DC one", CENTRE, "DX 1\nDC 1", f"DC 1\n{ENDS}"]
)
def test_a_broken_openair_record_is_refused(lines, tmp_path):
    with pytest.raises(ilacsim.InputError, match="cannot be read whole"):
        with_airspace(tmp_path, lines)
