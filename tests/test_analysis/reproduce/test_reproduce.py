import numpy as np
import pandas as pd
import pytest

from ilacsim.analysis.reproduce.geometry import cone_and_ellipse
from ilacsim.analysis.reproduce.studies import reproduce


def test_reproduce_writes_a_figure_with_its_data(tmp_path):
    rows = reproduce(["spheres"], tmp_path)
    assert {path.suffix for path in tmp_path.glob("spheres.*")} == {".pdf", ".png", ".csv"}
    assert [float(ours) for *_, ours in rows] == pytest.approx([0.124, 0.0815, 7.77e-3], rel=5e-3)


def test_the_semi_axes_reach_the_farthest_and_the_nearest_of_the_cones_edge():
    study = cone_and_ellipse()
    edge, major, minor, _ = (line.get_xydata() for line in study.figure.axes[1].lines)
    reach_m = np.linalg.norm(edge - major[0], axis=1)
    major_m, minor_m = major[1] - major[0], minor[1] - minor[0]
    assert np.linalg.norm([major_m, minor_m], axis=1) == pytest.approx([reach_m.max(), reach_m.min()], rel=1e-4)
    assert major_m @ minor_m == pytest.approx(0, abs=1e-6)
    assert abs(major_m @ (edge[reach_m.argmax()] - major[0])) > 0.99 * reach_m.max() ** 2


@pytest.mark.slow
def test_reproduce_writes_every_figure(tmp_path):
    reproduce([], tmp_path, draws=2)
    assert [len(list(tmp_path.glob(f"*.{kind}"))) for kind in ("pdf", "png", "csv")] == [10, 10, 11]
    counts = pd.read_csv(tmp_path / "uavs-users.csv").pivot(index="users", columns="method", values="mean_uavs")
    assert (counts["ilp"] == counts.min(axis=1)).all()
