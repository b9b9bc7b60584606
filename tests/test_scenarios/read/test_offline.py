"""No file leads to the network. The only address that any of them names is a loopback server of this test's own."""

import json
import os
import socketserver
import sqlite3
import threading
import zipfile
from contextlib import closing, nullcontext, suppress

import pyogrio
import pytest
import rasterio
import shapely

import ilacsim
from ilacsim.scenarios.read.geography import offline_pyogrio, offline_rasterio
from tests.published import SOMEONE, written
from tests.support import case
from tests.terrain import local_raster, on

MARK = "<Placemark><Point><coordinates>19,36</coordinates></Point></Placemark>"


@pytest.fixture
def server(monkeypatch):
    """It notes every connection. A proxy exemption for it, as many machines have, must not open a way either."""

    class Recorder(socketserver.StreamRequestHandler):
        def handle(self):
            self.server.connections.append(self.rfile.readline())
            self.server.was_called.set()
            self.wfile.write(b"HTTP/1.0 404 Not Found\r\n\r\n")

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with socketserver.TCPServer(("127.0.0.1", 0), Recorder) as listening:
        listening.connections, listening.was_called = [], threading.Event()
        listening.url = f"http://127.0.0.1:{listening.server_address[1]}/a"
        threading.Thread(target=listening.serve_forever, args=[0.01], daemon=True).start()
        yield listening
        listening.shutdown()


def virtual_layer(url):
    source = f"<SrcDataSource>/vsicurl/{url}.csv</SrcDataSource>"
    return f'<OGRVRTDataSource><OGRVRTLayer name="a">{source}</OGRVRTLayer></OGRVRTDataSource>'


def virtual_raster(url):
    return (
        '<VRTDataset rasterXSize="90" rasterYSize="90"><Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'
        f'<VRTRasterBand dataType="Byte" band="1"><SimpleSource><SourceFilename>/vsicurl/{url}.tif</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )


def gml(url, root="", member="", srs="urn:ogc:def:crs:EPSG::4326"):
    return (
        '<wfs:FeatureCollection xmlns:wfs="http://www.opengis.net/wfs" xmlns:gml="http://www.opengis.net/gml" '
        'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:xlink="http://www.w3.org/1999/xlink" '
        f'xmlns:a="{url}" {root}>'
        f'<gml:featureMember><a:p>{member}<a:g><gml:Point srsName="{srs}"><gml:pos>36 19</gml:pos></gml:Point></a:g>'
        "</a:p></gml:featureMember></wfs:FeatureCollection>"
    )


def map_texts(url):
    schema = f'schemaLocation="{url} {url}?SERVICE=WFS&amp;REQUEST=DescribeFeatureType&amp;TYPENAME=a:p"'
    point = {"type": "Point", "coordinates": [19, 36]}
    topology = {"type": "Topology", "objects": {"a": {"type": "GeometryCollection", "geometries": [point]}}, "arcs": []}
    esri = {"geometryType": "esriGeometryPoint", "features": [{"attributes": {}, "geometry": {"x": 19, "y": 36}}]}
    crs = {
        "link": {"type": "link", "properties": {"href": url}},
        "url": {"type": "URL", "properties": {"url": url}},
        "name": {"type": "name", "properties": {"name": url}},
    }
    return {
        **{f"{kind}.topojson": json.dumps(topology | {"crs": value}) for kind, value in crs.items()},
        **{f"{kind}.geojson": json.dumps(point | {"crs": value}) for kind, value in crs.items()},
        "esri.json": json.dumps(esri | {"spatialReference": {"wkt": url}, "exceededTransferLimit": True}),
        "bare.gml": gml(url, root=schema),
        "prefixed.gml": gml(url, root=f"xsi:{schema}"),
        "link.gml": gml(url, member=f'<a:other xlink:href="{url}#b"/>'),
        "srs.gml": gml(url, srs=url),
        "doctype.gml": f'<!DOCTYPE a SYSTEM "{url}">{gml(url)}',
        "entity.kml": f'<!DOCTYPE kml [<!ENTITY a SYSTEM "{url}">]><kml>&a;{MARK}</kml>',
        "link.kml": f"<kml><NetworkLink><Link><href>{url}</href></Link></NetworkLink>{MARK}</kml>",
        "link.gpx": f'<gpx {schema}><wpt lat="36" lon="19"><link href="{url}"/></wpt></gpx>',
        "doctype.osm": f'<!DOCTYPE osm SYSTEM "{url}"><osm><node id="1" lat="36" lon="19"/></osm>',
        "service.xml": f"<OGRWFSDataSource><URL>{url}</URL></OGRWFSDataSource>",
        "a.vrt": virtual_layer(url),
        "virtual.shp": virtual_layer(url),
        "virtual.fgb": "fgb\x03fgb\x01" + virtual_layer(url),
    }


def binary_maps(folder, url):
    shapefile = written(folder / "a.shp", shapely.points([(19, 36)]), name=["a"])
    shapefile.with_suffix(".prj").write_text(url)
    package = written(folder / "a.gpkg", shapely.points([(19, 36)]), name=["a"])
    with closing(sqlite3.connect(package)) as database, database:
        database.execute("UPDATE gpkg_spatial_ref_sys SET organization = 'none', definition = ?", [url])
    return [shapefile, package]


def test_no_map_leads_to_a_request(tmp_path, server):
    paths = binary_maps(tmp_path, server.url)
    for name, text in map_texts(server.url).items():
        (tmp_path / name).write_text(text)
        paths.append(tmp_path / name)
    for path in paths:
        for table in ("user_files", "no_fly_files"):
            with suppress(ilacsim.InputError):
                ilacsim.load_scenario({"users": SOMEONE, table: [{"path": str(path)}]})
        assert server.connections == [], path.name
    assert len(ilacsim.load_scenario({"user_files": [{"path": str(tmp_path / "bare.gml")}]}).users) == 1
    for name in ("a.vrt", "virtual.shp", "virtual.fgb", "link.geojson"):
        with pytest.raises(ilacsim.InputError):
            ilacsim.load_scenario({"user_files": [{"path": str(tmp_path / name)}]})


def test_no_link_is_followed_out_of_a_kmz(tmp_path, server, caplog):
    (tmp_path / "outside.kml").write_text(f"<kml>{MARK}</kml>")
    targets = (server.url, "../outside.kml", "outside.kml", "doc.kml")
    links = "".join(f"<NetworkLink><Link><href>{target}</href></Link></NetworkLink>" for target in targets)
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", f"<kml><Document>{MARK}{links}</Document></kml>")
    assert len(ilacsim.load_scenario({"user_files": [{"path": str(tmp_path / "a.kmz")}]}).users) == 1
    assert (caplog.text.count("is not read"), server.connections) == (3, [])


def test_no_raster_or_companion_leads_to_a_request(tmp_path, server):
    pointer = virtual_raster(server.url)
    for name in ("pointer.tif", "N36E019.hgt"):
        (tmp_path / name).write_text(pointer)
    with zipfile.ZipFile(tmp_path / "pointer.zip", "w") as archive:
        archive.writestr("t.tif", pointer)
    for name in ("pointer.tif", "N36E019.hgt", "pointer.zip"):
        with pytest.raises(ilacsim.InputError, match="points at other files or at a network"):
            case(**on(tmp_path / name))
    for path in (server.url, f"/vsicurl/{server.url}"):
        with pytest.raises(ilacsim.InputError, match="is on a network"):
            case(**on(path))
    overviews = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">/vsicurl/{server.url}.tif</MDI></Metadata>'
    for number, (ending, text) in enumerate(
        [
            (".tif.ovr", pointer),
            (".prj", server.url),
            (".tif.aux.xml", f"<PAMDataset>{overviews}</PAMDataset>"),
            (".tif.aux.xml", f"<PAMDataset><SRS>{server.url}</SRS></PAMDataset>"),
        ]
    ):
        (tmp_path / f"t{number}{ending}").write_text(text)
        path = local_raster(tmp_path / "new.tif", lambda *_: 70).rename(tmp_path / f"t{number}.tif")
        with pytest.raises(ilacsim.InputError) if "<SRS>" in text else nullcontext():
            assert case(**on(path)).ground.elevation_m(0, 0) == 70
    (tmp_path / "t0.tif.msk").write_text(pointer)
    with pytest.raises(ilacsim.InputError, match="is no TIFF mask"):
        case(**on(tmp_path / "t0.tif"))
    assert server.connections == []


@pytest.mark.parametrize("prefix", ["", "/vsicurl/", "/vsicurl_streaming/"])
def test_gdal_itself_is_offline_and_only_meanwhile(server, prefix, monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")  # Older pyogrio keeps our server waiting for the interpreter.
    with offline_rasterio(), pytest.raises(rasterio.errors.RasterioError):
        rasterio.open(f"{prefix}{server.url}.tif")
    with offline_pyogrio(), pytest.raises(RuntimeError):
        pyogrio.read_info(f"{prefix}{server.url}.geojson")
    assert server.connections == [] and os.environ["no_proxy"] == "127.0.0.1"
    with pytest.raises(RuntimeError):
        pyogrio.read_info(f"{prefix}{server.url}-afterwards.geojson")
    assert server.was_called.wait(10)
