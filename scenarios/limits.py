"""Input past these sizes is refused before anything is allocated for it."""

from dataclasses import dataclass

from ilacsim.scenarios.errors import TooLargeError


@dataclass(frozen=True)
class Limit:
    """A limit is a ceiling on one count."""

    what: str
    most: int
    suggestion: str

    def check(self, count: float, where: str) -> None:
        """Refuse a count above the ceiling."""
        if not count <= self.most:
            cause = f"too many {self.what}: {count:,.0f} or more, and the limit is {self.most:,}"
            raise TooLargeError(where, cause, self.suggestion)


USERS = Limit("users", 100_000, "Split the area, or let one user stand for a group.")
PEOPLE = Limit("people in shared cells", 5_000_000, "Split the area.")
SESSIONS = Limit("sessions and messages in one run", 50_000_000, "Shorten duration_s, and use a campaign for more.")
STATIONS = Limit("stations", 20_000, "Lower the file's within_m, or choose with `where`.")
LISTED_CELLS = Limit("rows in a table, before within_m or radius_m", 60_000_000, "Take one country's list.")
NEAR_ROWS = Limit("rows of a large table that lie near the place", 300_000, "Lower within_m or radius_m.")
TABLE_CELLS = Limit("rows × columns of a table", 50_000_000, "Remove the columns that are not needed.")
FEATURES = Limit(
    "rows or features of any other file, before `where` and within_m", 1_000_000, "Cut the file to the region."
)
SERVICE_AREAS = Limit("service areas", 100, "Join them, or choose with `where`.")
UAVS = Limit("UAVs in one plan", 10_000, "Split the area.")
HOPS = Limit("UAVs in one chain of relays", 200, "Raise backhaul.range_m, give a nearer gateway, or split the area.")
SORTIES = Limit("sorties", 10_000, "Shorten it: the answer also says what keeps a plan up without end.")
EVENTS = Limit("events", 100_000, "Join a user's moves into one event with waypoints.")
VERTICES = Limit("corners of no-fly zones", 2_000, "Simplify the polygons.")
TRACK_POINTS = Limit("points in one track", 200_000, "Thin the track.")
GRID_POINTS = Limit("grid points", 2_000_000, "Raise planner.grid_m, or shrink the area.")
USER_GRID_PAIRS = Limit("users × grid points", 12_000_000_000, "Raise planner.grid_m.")
USER_STATION_PAIRS = Limit("users × stations", 20_000_000, "Cut the stations to those near the users.")
OCCASIONS = Limit("positioning occasions", 5_000_000, "Shorten duration_s, or raise positioning.period_s.")
FIXES = Limit("fixes in one run", 200_000_000, "Shorten duration_s, and use a campaign for more fixes.")
SWEEP_POINTS = Limit("sweep points", 2_000, "Sweep fewer values.")
CAMPAIGN_RUNS = Limit("runs in one campaign", 1_000_000, "Lower --runs, or sweep fewer values.")
MEASUREMENTS = Limit("rows of measurements", 2_000_000, "Split the file by epoch.")
EPOCH_SLOTS = Limit("epochs × anchors of the fullest epoch", 50_000_000, MEASUREMENTS.suggestion)
TERRAIN_CELLS = Limit(
    "terrain cells under the users and the hover area", 25_000_000, "Coarsen the model, with gdalwarp -tr 10 10 -r max."
)
FILE_BYTES = Limit("bytes in one file", 100_000_000, "Cut the file to what is needed.")
UNPACKED_BYTES = Limit("bytes in an unpacked KMZ, xlsx, zip or gz file", 100_000_000, FILE_BYTES.suggestion)
COUNTRY_BYTES = Limit("bytes of a map from which only one place is read", 10_000_000_000, FILE_BYTES.suggestion)
POPULATION_CELLS = Limit("cells of a population raster that are read", 25_000_000, "Lower radius_m.")
NESTING = Limit("levels of nesting", 64, "Flatten the file.")
