import pandas as pd
import pytest

from ilacsim.analysis.reproduce.studies import reproduce


def test_reproduce_writes_a_figure_with_its_data(tmp_path):
    rows = reproduce(["spheres"], tmp_path)
    assert {path.suffix for path in tmp_path.glob("spheres.*")} == {".pdf", ".png", ".csv"}
    assert [float(ours) for *_, ours in rows] == pytest.approx([0.124, 0.0815, 7.77e-3], rel=5e-3)


@pytest.mark.slow
def test_reproduce_writes_every_figure(tmp_path):
    reproduce([], tmp_path, draws=2)
    assert [len(list(tmp_path.glob(f"*.{kind}"))) for kind in ("pdf", "png", "csv")] == [10, 10, 11]
    counts = pd.read_csv(tmp_path / "uavs-users.csv").pivot(index="users", columns="method", values="mean_uavs")
    assert (counts["ilp"] == counts.min(axis=1)).all()
