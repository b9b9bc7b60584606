"""Our shared LTE cell is set beside ns-3's."""

import sys
from pathlib import Path

import pandas as pd
from common import run_parts

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.ns3 import ROWS, our_bps


def ns3() -> None:
    """List what saturated cells carry, and the range of ours over ns-3's in each direction."""
    table = pd.DataFrame(ROWS).assign(our_bps=[our_bps(row) for row in ROWS])
    table["ratio"] = table.our_bps / table.bps
    print(table.round(2).to_string(), table.groupby("link").ratio.agg(["count", "min", "median", "max"]), sep="\n")


if __name__ == "__main__":
    run_parts(ns3)
