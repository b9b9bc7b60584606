import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_hex

import ilacsim
from ilacsim.analysis.report.maps import TINTS, service_map
from ilacsim.analysis.report.style import drawn, literal
from ilacsim.analysis.report.terrain import water_in
from tests.support import square

X_M, Y_M = np.meshgrid(*[np.arange(-1000, 1001, 20.0)] * 2)
RADIUS_M = np.hypot(X_M, Y_M)
BOWL_M = 250 + np.maximum(RADIUS_M - 400, 0) / 10
NOBODY = np.zeros(X_M.shape)


@pytest.mark.parametrize(
    ("elevation_m", "people", "expected"),
    [
        (BOWL_M, NOBODY, RADIUS_M < 400),
        (np.maximum(X_M, 0) / 10 - 3 * (X_M > 0) * (Y_M > 0) * (X_M < 30), NOBODY, X_M <= 0),
        (500 - BOWL_M, NOBODY, False),
        (BOWL_M, 1.0 * (RADIUS_M < 100), False),
        (np.round(20 + X_M / 300), NOBODY, X_M < -750),
        (np.where(X_M < 0, np.nan, X_M / 10), NOBODY, False),
    ],
    ids=["lake", "sea beside a polder", "plateau", "town on a valley floor", "steps of a plain", "void"],
)
def test_water_is_level_and_lies_low(elevation_m, people, expected):
    assert (water_in(elevation_m, 400.0, people) != expected).mean() < 0.015


def _town_map(names, missed):
    places_m = np.random.default_rng(1).uniform(0, 600, (len(names), 2))
    users = [{"id": name, "x_m": x_m, "y_m": y_m} for name, (x_m, y_m) in zip(names, places_m.tolist(), strict=True)]
    planned = [user | {"z_m": 1.5, "server": "bs1" if user["x_m"] < 300 else "bs2"} for user in users]
    verdicts = {name: "missed" if name in missed else "met" for name in names}
    return drawn(lambda: service_map(square(users), ilacsim.Plan(uavs=[], users=planned), verdicts)).axes[0]


def test_a_town_gets_a_tint_and_one_line_for_each_cell_and_the_unserved_lie_on_top():
    axes = _town_map([f"u{number}" for number in range(300)], {"u7"})
    lines = [drawn for drawn in axes.collections if isinstance(drawn, LineCollection)]
    assert sum(len(drawn.get_segments()) for drawn in lines) == 2
    marks = [drawn for drawn in axes.collections if isinstance(drawn, PathCollection)]
    tinted = [drawn for drawn in marks if len(drawn.get_offsets()) > 1 and to_hex(drawn.get_facecolor()[0]) in TINTS]
    assert sorted(tuple(set(drawn.get_offsets()[:, 0] < 300)) for drawn in tinted) == [(False,), (True,)]
    assert max(marks, key=lambda drawn: drawn.get_zorder()).get_label() == "not served (1)"
    assert {text.get_text() for text in axes.texts if text.get_text().startswith("u")} == {"u7"}


def test_places_with_names_carry_them():
    axes = _town_map([f"School no. {number}" for number in range(40)], set())
    assert sum(text.get_visible() and text.get_text().startswith("School") for text in axes.texts) > 30


def test_a_long_name_keeps_the_end_that_tells_it_apart_and_wide_letters_count_twice():
    assert literal("Primary school of the upper town 2", 20) == "Primary school…own 2"
    assert literal("七尾市立山王小学校体育館", 16) == "七尾市立山…育館"
