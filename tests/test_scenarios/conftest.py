import pytest
import shapely

from tests.published import written, zipped


@pytest.fixture
def product(tmp_path):
    """Like a damage map: an area of interest, roads and graded buildings."""
    (folder := tmp_path / "layers").mkdir()
    written(folder / "areaOfInterestA.shp", [shapely.box(18.98, 35.98, 19.02, 36.02)], name=["area"])
    written(folder / "transportationL.shp", [shapely.LineString([(19, 36), (19.001, 36)])] * 9, name=["road"] * 9)
    houses = [shapely.box(19 + number / 1000, 36, 19.0001 + number / 1000, 36.0001) for number in range(4)]
    written(
        folder / "builtUpA.shp",
        houses,
        name=["Unknown"] * 4,
        damage_gra=["Destroyed", "No visible damage", "Damaged", "Damaged"],
        floors=[1, 2, 2, 3],
    )
    return zipped(tmp_path / "product.zip", folder)
