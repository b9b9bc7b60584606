"""The HYMN UWB data set (TU Dresden, CC BY 4.0), read in place as `locate` takes it."""

import ast

import numpy as np
import pandas as pd


def load_hymn(folder):
    """Anchors, measurements and truth of the epochs that have five ranges or more and a surveyed position."""
    anchors = pd.read_csv(folder / "anchor_coordinates.csv")
    anchors = anchors.rename(columns={"point_id": "id", "X_LOCAL": "x_m", "Y_LOCAL": "y_m", "Z_LOCAL": "z_m"})
    rows, truth = [], []
    for epoch in pd.read_csv(folder / "uwb.csv").itertuples():
        ranges_m = np.array(epoch.ranges.strip("[]").split(","), float)
        position_m = epoch.X_LOCAL_UWB, epoch.Y_LOCAL_UWB, epoch.Z_LOCAL_UWB
        if np.isfinite(ranges_m).sum() >= 5 and np.isfinite(position_m).all():
            rows += [(len(truth), *pair) for pair in zip(ast.literal_eval(epoch.anchor_ids), ranges_m, strict=True)]
            truth.append(position_m)
    return (
        anchors[["id", "x_m", "y_m", "z_m"]],
        pd.DataFrame(rows, columns=["epoch", "anchor", "range_m"]),
        np.array(truth),
    )
