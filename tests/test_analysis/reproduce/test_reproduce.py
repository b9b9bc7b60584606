import pandas as pd
import pytest

from analysis.reproduce.studies import reproduce


def test_reproduce_writes_each_figure_with_its_data(tmp_path):
    rows = reproduce([], tmp_path, draws=2)
    assert (
        len(list(tmp_path.glob("*.pdf")))
        == len(list(tmp_path.glob("*.png")))
        == len(list(tmp_path.glob("*.csv"))) - 1
        == 10
    )
    assert [float(ours) for study, _, _, ours in rows if study == "spheres"] == pytest.approx(
        [0.124, 0.0815, 7.77e-3], rel=5e-3
    )
    counts = pd.read_csv(tmp_path / "uavs-users.csv").pivot(index="users", columns="method", values="mean_uavs")
    assert (counts["ilp"] == counts.min(axis=1)).all()
