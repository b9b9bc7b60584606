"""Published files of people and masts that were once refused, or misread in silence."""

import json
import zipfile

import pyarrow as pa
import pytest
import shapely
import xlwt
from pyarrow import parquet
from pyproj import CRS, Transformer

import ilacsim
from ilacsim.planner.deploy import with_plan
from ilacsim.scenarios.starter.template import starter_text
from tests.published import PAIR, SOMEONE, is_at, written
from tests.support import FAULTS, run_command

FILES = FAULTS / "files"


def users_of(path, **keys):
    return ilacsim.load_scenario({"user_files": [{"path": str(path), **keys}]})


@pytest.mark.parametrize(
    ("name", "count"), [("repeated-field.gml", 1), ("buildings.parquet", 3), ("damage.gdb", 3), ("traditional.csv", 2)]
)
def test_init_reads_each_format(name, count, tmp_path):
    text, flaw = starter_text(FILES / name, None, (), None)
    (tmp_path / "town.toml").write_text(text, encoding="utf-8")
    assert flaw is None and len(ilacsim.load_scenario(tmp_path / "town.toml").users) == count


def test_a_shapefile_without_a_code_page_may_be_utf8():
    assert "Köln" in [user.id for user in users_of(FILES / "no-cpg" / "p.shp").users]


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Северная школа"), ("cp1252", "Bürgerhaus Süd")])
def test_a_shapefile_without_a_code_page_is_read_as_a_table_is(encoding, name, tmp_path):
    path = written(tmp_path / "a.shp", [shapely.Point(19, 36)], name=["?" * len(name)])
    table = path.with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace(b"?" * len(name), name.encode(encoding)))
    path.with_suffix(".cpg").unlink()
    assert users_of(path).users[0].id == name


def test_an_old_excel_workbook(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("people")
    for row, cells in enumerate([("name", "lat", "lon"), (7, *PAIR[0]), ("Köln", *PAIR[1])]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(tmp_path / "a.xls")
    scenario = users_of(tmp_path / "a.xls")
    assert [user.id for user in scenario.users] == ["7", "Köln"] and is_at(scenario, scenario.users, PAIR)


def test_geoparquet_in_a_map_grid(tmp_path):
    to_grid = Transformer.from_crs(4326, 32634)
    points = [shapely.Point(to_grid.transform(*place)).wkb for place in PAIR]
    column = {"encoding": "WKB", "crs": CRS(32634).to_json_dict()}
    facts = {"geo": json.dumps({"primary_column": "shape", "columns": {"shape": column}})}
    parquet.write_table(pa.table({"shape": points}, metadata=facts), tmp_path / "a.parquet")
    scenario = users_of(tmp_path / "a.parquet")
    assert is_at(scenario, scenario.users, PAIR)


def test_a_zip_with_html_before_its_first_entry(tmp_path):
    layer = written(tmp_path / "a.gpkg", [shapely.Point(lon, lat) for lat, lon in PAIR], name=["a", "b"])
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(layer, "a.gpkg")
    (tmp_path / "b.zip").write_bytes(b"<br />\n<b>Notice</b>\n" + (tmp_path / "a.zip").read_bytes())
    scenario = users_of(tmp_path / "b.zip")
    assert is_at(scenario, scenario.users, PAIR)


@pytest.mark.parametrize(
    "text",
    [
        "name;geo_point_2d\na;36, 19\nb;36.001, 19.002\n",
        'name,Coordinates\na,"(36,19)"\nb,"(36.001,19.002)"\n',
        "name;lon, lat\na;19 36\nb;19,002, 36,001\n",
        "name,location\na,POINT (19 36)\nb,POINT (19.002 36.001)\n",
        "name,lat,lon,location\na,36,19,High Street\nb,36.001,19.002,Mill Lane\n",
    ],
)
def test_a_position_in_one_column(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    scenario = users_of(tmp_path / "a.csv")
    assert is_at(scenario, scenario.users, PAIR)


def test_masts_with_a_position_in_one_column():
    files = {"user_files": [{"path": str(FILES / "people.csv")}]}
    scenario = ilacsim.load_scenario(files | {"station_files": [{"path": str(FILES / "one-column.csv")}]})
    assert is_at(scenario, scenario.stations, [(10.01, 20), (9.99, 20.01), (9.995, 19.99)])
    assert "no height for all, so the default is taken: 30 m" in scenario.notes[-1]


def test_where_knows_turkish_capitals_and_spares_the_rows_that_it_leaves_out():
    assert len(users_of(FILES / "turkish.csv", where={"ILCE": "Kırazlı"}).users) == 2
    assert len(ilacsim.load_scenario(FILES / "bad-row-elsewhere" / "town.toml").users) == 2
    with pytest.raises(ilacsim.InputError, match="line 4"):
        users_of(FILES / "bad-row-elsewhere" / "people.csv")


def test_ids_and_degrees_lead_back_to_the_file():
    scenario = ilacsim.load_scenario(FILES / "ids" / "town.toml")
    plan = ilacsim.plan(scenario)
    users = json.loads(plan.to_json())["users"]
    assert [user["id"] for user in users] == ["line-3", "line-5"]
    assert (users[1]["lat_deg"], users[1]["lon_deg"]) == pytest.approx((10.004, 20.003), abs=1e-7)


def test_events_and_plans_that_name_running_numbers_still_work():
    town = FILES / "ids" / "town.toml"
    with_an_event = ilacsim.load_scenario(town, {"events": [{"at_s": 9, "type": "user_leaves", "id": "u2"}]})
    assert [user.id for user in with_an_event.users] == ["u1", "u2"]
    plan = ilacsim.plan(with_an_event)
    assert len(with_plan(ilacsim.load_scenario(town), plan).planner.fixed_uavs) == len(plan.uavs) == 1


def test_a_layer_that_is_not_read_is_said(product):
    assert "other layers are not read: areaOfInterestA, transportationL" in users_of(product, layer="builtUpA").notes[0]


@pytest.mark.parametrize(("start", "kind"), [(b"%PDF-1.7\n", "PDF"), (b"Rar!\x1a\x07\x00", "RAR"), (b"II*\0", "TIFF")])
def test_a_format_that_is_not_read_is_named(tmp_path, start, kind):
    (tmp_path / "a.dat").write_bytes(start + bytes(range(256)))
    with pytest.raises(ilacsim.InputError, match=kind):
        ilacsim.load_scenario({"users": SOMEONE, "station_files": [{"path": str(tmp_path / "a.dat")}]})


def test_init_prints_a_scenario_to_mend(tmp_path):
    (tmp_path / "a.csv").write_text("who,up,across\na,36,19\n")
    result = run_command("init", tmp_path / "a.csv")
    assert result.returncode == 2 and "no header" in result.stderr
    mended = result.stdout.replace("# columns", "columns").replace("Its latitude", "up")
    (tmp_path / "town.toml").write_text(mended.replace("Its longitude", "across").replace('"Name"', '"who"'))
    assert [user.id for user in ilacsim.load_scenario(tmp_path / "town.toml").users] == ["a"]
