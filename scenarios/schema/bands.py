"""This module lists the channels that each technology has, and the resource blocks in them."""

SUBCARRIERS_PER_BLOCK = 12
TECHNOLOGY_NAMES = {"nb-iot": "NB-IoT", "lte": "LTE", "nr": "NR"}


def _by_hertz(blocks_by_mhz: dict[float, int]) -> dict[int, int]:
    return {round(mhz * 1e6): blocks for mhz, blocks in blocks_by_mhz.items()}


LTE_BLOCKS = _by_hertz({1.4: 6, 3: 15, 5: 25, 10: 50, 15: 75, 20: 100})

# TS 36.101, tables 5.6-1 and 5.6F-1; TS 38.101-1, table 5.3.2-1.
BLOCKS: dict[str, dict[int, dict[int, int]]] = {
    "nb-iot": {15_000: _by_hertz({0.18: 1, 0.2: 1})},
    "lte": {15_000: LTE_BLOCKS},
    "nr": {
        15_000: _by_hertz({5: 25, 10: 52, 15: 79, 20: 106, 25: 133, 30: 160, 40: 216, 50: 270}),
        30_000: _by_hertz({
            5: 11, 10: 24, 15: 38, 20: 51, 25: 65, 30: 78, 40: 106, 50: 133, 60: 162, 70: 189, 80: 217, 90: 245,
            100: 273,
        }),
        60_000: _by_hertz({
            10: 11, 15: 18, 20: 24, 25: 31, 30: 38, 40: 51, 50: 65, 60: 79, 70: 93, 80: 107, 90: 121, 100: 135,
        }),
    },
}  # fmt: skip
"""This gives the resource blocks by technology, subcarrier spacing and channel width, the last two in hertz."""
