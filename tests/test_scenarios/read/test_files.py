import gzip
import json
import subprocess
import sys
import zipfile

import chardet
import numpy as np
import openpyxl
import pytest
from pyproj import Transformer

from ilacsim import InputError, load_scenario
from ilacsim.scenarios import limits
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.read.frame import angle_deg
from ilacsim.scenarios.read.vectors import read_track
from ilacsim.scenarios.schema.scenario import positions_m

CLEAN = "id,lat_deg,lon_deg,rate_bps\n007,50.5125,6.99,2000000\nNA,50.52,7.005,\nMüller,50.5,6.98,1500000\n"
IDS, DEGREES, RATES = (["007", "NA", "Müller"], [[50.5125, 6.99], [50.52, 7.005], [50.5, 6.98]], [2e6, None, 1.5e6])


def load(tmp_path, content, name="users.csv", **keys):
    if content is not None:
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_scenario({"user_files": [{"path": str(tmp_path / name), **keys}]})


def assert_is_the_clean_file(scenario):
    assert [user.id for user in scenario.users] == IDS
    assert [user.rate_bps for user in scenario.users] == RATES
    np.testing.assert_allclose(
        LocalFrame(scenario.origin).to_degrees(*positions_m(scenario.users)[:2]).T, DEGREES, atol=1e-7, rtol=0
    )


RESAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850", "mac_roman")
    },
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\r\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "title and empty rows": "Shelters, July\n\n" + CLEAN.replace("\n", "\n,,,\n"),
    "headers": CLEAN.replace("id,lat_deg,lon_deg,rate_bps", "ID,Latitude (°),LNG,Rate (bps)"),
    "line break in an extra column": "note," + CLEAN.strip().replace("\n", '\n"a\nb, c",'),
    "thousands": CLEAN.replace("2000000", '"2,000,000"').replace("1500000", "1 500 000"),
    "French thousands": CLEAN.replace("000000", "\xa0000\xa0000").encode("cp1252"),
    **{f"degrees in {page}": CLEAN.replace("50.5125", "50°30'45").encode(page) for page in ("cp850", "mac_roman")},
    "exponent": CLEAN.replace("2000000", "2.00E+06"),
    "sides": CLEAN.replace("50.5125", "50°30′45″N").replace("6.99", "E 6° 59.4'").replace("50.52", "50.52 N"),
    "text formula": CLEAN.replace("007", '"=""007"""'),
    "units row": CLEAN.replace("\n", "\n,°,deg,bit/s\n", 1),
    "totals row": CLEAN + "Total,151.5,20.9,3500000\n",
    "tabs, commas and thousands": CLEAN.replace(",", "\t").replace(".", ",").replace("2000000", "2.000.000"),
    "split accent and no-break spaces": CLEAN.replace("Müller", "Mu\u0308ller\xa0"),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("variant", RESAVED)
def test_a_resaved_table_reads_like_the_clean_one(tmp_path, variant):
    assert_is_the_clean_file(load(tmp_path, RESAVED[variant]))


@pytest.mark.parametrize("encoding", ["cp932", "euc_jp", "utf-8"])
def test_japanese_headers_through_columns(tmp_path, encoding):
    text = "番号,名称,北,東\n1,山王小学校,37.04185,136.97373\n2,朝日小学校,37.01013,136.93069\n"
    scenario = load(tmp_path, text.encode(encoding), columns={"id": "名称", "lat_deg": "北", "lon_deg": "東"})
    assert [user.id for user in scenario.users] == ["山王小学校", "朝日小学校"]


def test_xlsx_under_a_title_and_beside_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("people")
    for row in [
        ["Title"],
        [],
        ["id", "lat", "lon", "rate_bps"],
        *zip([7, *IDS[1:]], *np.transpose(DEGREES).tolist(), RATES, strict=True),
    ]:
        sheet.append(row)
    sheet["A4"].number_format = "000"
    book.save(tmp_path / "users.xlsx")
    assert_is_the_clean_file(load(tmp_path, None, "users.xlsx"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("id,lat,lon\n", "no rows"),
        ("a,b\n1,2\n", "line 1: no header"),
        ("id,lat,lon\na,50,5,6,9\n", "line 2: has 5 fields"),
        ("id,lat,lon\na,50,7\nb,north,7\n", "line 3, lat_deg"),
        ("id,lat,lon\na,50,7\nb,,7\n", "line 3, lat_deg.*half a position"),
        ("id,lat,lon\na,7 E,50 N\n", "swapped"),
        ("id,lat,lon\na,137,37\n", "swapped"),
        ("id,lat,lon\na,50,7\na,50.1,7\n", "line 3: duplicate id 'a'"),
        ("id,x,y,z\na,5,7,nan\n", "line 2, z_m"),
        ("id,lat,latitude,lon\na,50,51,7\n", "could both be"),
        ("id,lat,lon,rate_mbps\na,50,7,2\n", "rate_mbps"),
        ("id;x;y\na;1.250;300\n", "ambiguous"),
        ('id,x,y\na,"1,250",300\n', "ambiguous"),
        ('id,x,y\n"a,1,2\nb,3,4\n', "line 2.*quoting"),
        ("id,x,y\n,ft,ft\na,1,2\n", "line 2"),
        (b"\xd0\xcf\x11\xe0", "damaged"),
        (b"PK\x03\x04 broken", "damaged"),
        ('{"features": [', "JSON"),
        ('{"features": [{"geometry": null}]}', "feature 1"),
        ('{"features": [{"geometry": {"type": "Point", "coordinates": [360000, 5600000]}}]}', "crs"),
        ('{"a":' + "[" * 5000, "nesting"),
        ("<kml>" + "<Folder>" * 500, "nesting"),
        ('<!DOCTYPE kml [<!ENTITY a "b">]><kml>&a;</kml>', "entities"),
    ],
)
def test_an_unclear_file_is_refused_with_its_place(tmp_path, content, words):
    with pytest.raises(InputError, match=f"(?s)users.csv.*{words}"):
        load(tmp_path, content)


def test_a_code_page_is_named_and_can_be_given(tmp_path):
    found = load(tmp_path, "id,x,y\nСевер,1,2\nвосток,30,40\n".encode("cp1251"))
    assert found.users[0].id == "Север" and "read as Windows-1251" in found.notes[0]
    assert load(tmp_path, "id,x,y\n北京大学,1,2\n".encode("gbk"), encoding="gbk").users[0].id == "北京大学"


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", "Köln;Genève;Coruña;São João;Tromsø"),
        ("cp1252", "Château d’eau;Salle de l’école"),
        ("cp1250", "Łódź;Gdańsk"),
        ("cp1250", "Michał;Wrocław"),
        ("cp1250", "Plzeň;Třebíč"),
        ("cp852", "Łódź;Kraków"),
        ("cp1254", "Kırazlı;İstanbul"),
        ("cp1257", "Rīga;Liepāja"),
        ("koi8_r", "Север;восток"),
        ("gbk", "第一中学;人民医院"),
        ("big5", "台北車站;國立大學"),
        ("shift_jis", "公民館;山王小学校"),
    ],
)
def test_a_code_page_is_read_right(tmp_path, encoding, names):
    rows = "".join(f"{name},{100 * number},300\n" for number, name in enumerate(names.split(";")))
    assert [user.id for user in load(tmp_path, f"id,x,y\n{rows}".encode(encoding)).users] == names.split(";")


@pytest.mark.parametrize(("encoding", "name"), [("iso8859_5", "Север восток"), ("cp1252", "Tank of 20 m³")])
def test_a_name_that_chardet_garbles_comes_with_the_key_that_mends_it(tmp_path, encoding, name):
    content = f"id,x,y\n{name},100,300\n".encode(encoding)
    assert "give `encoding`" in load(tmp_path, content).notes[0]
    assert load(tmp_path, content, encoding=encoding).users[0].id == name


@pytest.mark.parametrize(
    ("table", "encoding", "text", "keys"),
    [
        ("user_files", "cp1252", "x;y;Bevölkerung\n100;300;45", {}),
        ("user_files", "cp850", "x y Höhe\n100 300 12", {}),
        ("user_files", "cp932", "x,y,人数\n100,300,45", {}),
        ("user_files", "cp1252", "x;y;people\n100;300;1\xa0200", {}),
        ("user_files", "cp1252", "lat,lon\n50°30'45,7", {}),
        ("user_files", "cp1252", "place|x|y|people\nCafé|100|300|45", {}),
        ("user_files", "cp1251", "place,x,y\na,100,300\nb,200,300\nИтого,300,600", {}),
        ("user_files", "cp1250", "x,y,town\n100,300,Brno\n200,300,Plzeň", {"where": {"town": ["Brno", "Plzeň"]}}),
        ("station_files", "cp1252", "x,y,remark\n100,300,\n200,300,détruit", {}),
        ("station_files", "cp1251", "x,y,3G,4G\n100,300,да,да\n200,300,да,нет", {}),
        ("station_files", "cp1252", "x,y,3G,4G\n100,300,x,x\n200,300,x,–", {}),
        ("station_files", "cp1250", "x,y,Výška antény\n100,300,45", {}),
    ],
)
def test_a_wrong_guess_of_the_code_page_changes_no_answer(tmp_path, monkeypatch, table, encoding, text, keys):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))

    def places(**more):
        files = {table: [{"path": str(tmp_path / "a.csv"), **keys, **more}]}
        scenario = load_scenario(
            files | ({} if table == "user_files" else {"users": [{"id": "a", "x_m": 0, "y_m": 0}]})
        )
        return scenario.users, scenario.stations

    right = places(encoding=encoding)
    for guess in ("cp1252", "cp850", "mac_roman", "cp1250", "cp1251", "koi8_r", "cp932", "gb18030", "big5"):
        monkeypatch.setattr(chardet, "detect", lambda *_, name=guess, **__: {"encoding": name})
        try:
            assert places() == right, guess
        except InputError as error:
            assert guess != encoding and "`encoding`" in str(error), guess


def test_loading_spares_the_slow_libraries(tmp_path):
    (tmp_path / "a.csv").write_text("lat,lon\n" + "".join(f"50.50{number},7\n" for number in range(9)))
    program = f"""
import sys, ilacsim
zone = {{"centre_m": [900, 0], "radius_m": 50, "floor_m": 20}}
ilacsim.load_scenario({{"users": [{{"id": "a", "x_m": 0, "y_m": 300}}], "raised_zones": [zone]}})
assert "pandas" not in sys.modules
file = {{"path": {str(tmp_path / "a.csv")!r}}}
ilacsim.load_scenario({{"user_files": [file | {{"most_places": 5}}], "station_files": [file]}})
assert "scipy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_another_column_proves_the_decimal_mark(tmp_path):
    assert load(tmp_path, "id\tx\ty\trate_bps\na\t1,5\t2\t250.000\n").users[0].rate_bps == 250_000


@pytest.mark.parametrize(("mark", "x_m"), [(".", 1.25), (",", 1250)])
def test_decimal_settles_an_ambiguous_number(tmp_path, mark, x_m):
    assert load(tmp_path, "id;x;y\na;1.250;300\n", decimal=mark).users[0].x_m == x_m


@pytest.mark.parametrize(
    ("text", "degrees"),
    [("S 33 52 12", -33.87), ("-0°30'", -0.5), ("33,5° s", -33.5), ("北緯37度3分", 37.05), ("33:52:12N", 33.87)],
)
def test_angles(text, degrees):
    assert angle_deg(text, "NS") == pytest.approx(degrees)


@pytest.mark.parametrize("crs", [None, "urn:ogc:def:crs:EPSG::25832", "EPSG:3857", "urn:ogc:def:crs:OGC:1.3:CRS84"])
def test_geojson_in_any_declared_crs_with_polygons(tmp_path, crs):
    project, features = Transformer.from_crs("EPSG:4326", crs or "EPSG:4326", always_xy=True).transform, []
    for name, (lat, lon), rate in zip(IDS, DEGREES, RATES, strict=True):
        ring = (np.array(project(lon, lat)) + 1e-3 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])).tolist()
        geometry = (
            {"type": "Polygon", "coordinates": [ring]}
            if rate
            else {"type": "Point", "coordinates": [*project(lon, lat), 180]}
        )
        features.append({"type": "Feature", "id": name, "properties": {"rate_bps": rate}, "geometry": geometry})
    document = {
        "type": "FeatureCollection",
        "features": features,
        "crs": crs and {"type": "name", "properties": {"name": crs}},
    }
    scenario = load(tmp_path, json.dumps(document), "users.geojson")
    assert_is_the_clean_file(scenario)
    assert scenario.users[1].z_m == 1.5  # The third coordinate is a height above the sea, not the ground.


def test_kml_and_kmz(tmp_path):
    marks = "".join(
        f"<Placemark><name>{name}</name><ExtendedData><Data name='rate_bps'><value>{rate or ''}</value></Data>"
        "</ExtendedData>"
        f"<Point><coordinates> {lon}, {lat},0 </coordinates></Point></Placemark>"
        for name, (lat, lon), rate in zip(IDS, DEGREES, RATES, strict=True)
    )
    text = f"<?xml version='1.0' encoding='ISO-8859-1'?><kml xmlns='http://www.opengis.net/kml/2.2'><Folder>{marks}</Folder></kml>"
    assert_is_the_clean_file(load(tmp_path, text.encode("latin-1"), "users.kml"))
    with zipfile.ZipFile(tmp_path / "users.kmz", "w") as archive:
        archive.writestr("doc.kml", text.encode("latin-1"))
    assert_is_the_clean_file(load(tmp_path, None, "users.kmz"))


def test_gpx_waypoints_and_tracks(tmp_path):
    points = "<wpt lat='50.5' lon='7'><name>hut</name><ele>300</ele></wpt><trk><trkseg>" + "".join(
        f"<trkpt lat='50.5{step}' lon='7'><time>2024-01-09T18:0{step}:00Z</time></trkpt>" for step in (0, 2)
    )
    scenario = load(tmp_path, f"<gpx xmlns='http://www.topografix.com/GPX/1/1'>{points}</trkseg></trk></gpx>", "a.gpx")
    assert [(user.id, user.z_m) for user in scenario.users] == [("hut", 1.5)]
    assert read_track(tmp_path / "a.gpx") == ([(50.5, 7), (50.52, 7)], [0, 120])


@pytest.mark.parametrize(
    "header", ["radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal\n", ""]
)
def test_opencellid_exports(tmp_path, header):
    rows = [f"LTE,262,1,40,{cell},0,{lon},50.5,1000,9,1,1,2,0\n" for cell, lon in ((1, 7.0), (2, 7.0), (3, 7.01))]
    (tmp_path / "cells.csv").write_text(header + "".join(rows))
    scenario = load_scenario(
        {
            "station_files": [{"path": str(tmp_path / "cells.csv"), "z_m": 25}],
            "users": [{"id": "a", "lat_deg": 50.5, "lon_deg": 7}],
        }
    )
    assert [(station.id, station.z_m) for station in scenario.stations] == [
        ("LTE-262-1-40-1", 25),
        ("LTE-262-1-40-3", 25),
    ]
    assert scenario.stations[1].x_m == pytest.approx(709.5, abs=0.5)  # A hundredth of a degree at 50.5° N.


def test_short_rows_under_a_vast_header_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_CELLS", limits.Limit("cells", 1000, ""))
    with pytest.raises(InputError, match="too many cells"):
        load(tmp_path, "x,y," + ",".join(f"c{number}" for number in range(98)) + "\n" + "1,2\n" * 11)


GPX_TRACKS = (
    "<trk><name>a</name><trkseg><trkpt lat='50.5' lon='7'/></trkseg><trkseg><trkpt lat='51' lon='7'/></trkseg></trk>"
    "<trk><name>empty</name></trk><trk><name>b</name><trkseg><trkpt lon='7.01' lat='50.5'/></trkseg></trk>"
)


def test_each_gpx_track_is_a_user_at_its_start(tmp_path):
    scenario = load(tmp_path, f"<gpx>{GPX_TRACKS}</gpx>", "a.gpx")
    assert [user.id for user in scenario.users] == ["a", "b"]
    assert np.ptp(positions_m(scenario.users)[:2], axis=1) == pytest.approx([709.5, 0], abs=0.5)


@pytest.mark.parametrize(
    "point", ["<wpt lat='50,5' lon='7'/>", "<wpt lon='7'/>", "<wpt lat='137' lon='37'/>", "<wpt lat='50' lon='7'>"]
)
def test_a_gpx_point_that_gdal_would_misread_is_refused(tmp_path, point):
    with pytest.raises(InputError, match=r"point 2: has no valid lat|damaged"):
        load(tmp_path, f"<gpx><wpt lat='50.5' lon='7'/>{point}</gpx>", "a.gpx")


def test_gpx_extensions_are_columns_and_the_files_own_time_is_no_points(tmp_path):
    more = "<x:people>12</x:people><x:WaypointExtension><x:indoor>yes</x:indoor></x:WaypointExtension>"
    start = "<gpx xmlns:x='u'><metadata><time>2024-01-09T18:00:00Z</time></metadata><!-- <wpt> -->"
    scenario = load(tmp_path, f"{start}<wpt lat='50' lon='7'><extensions>{more}</extensions></wpt></gpx>", "a.gpx")
    assert [(user.people, user.indoor) for user in scenario.users] == [(12, "light")]
    assert read_track(tmp_path / "a.gpx") == ([(50, 7)], None)
