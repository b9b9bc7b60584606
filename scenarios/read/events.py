"""This module reads a timeline: a table that says when a mast failed, a UAV was lost, or someone came or moved."""

import re
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import numpy as np
import shapely

from ilacsim.scenarios import limits
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.read.columns import DEGREES, EVENT, METRES, folded
from ilacsim.scenarios.read.frame import Frame
from ilacsim.scenarios.read.places import values_of
from ilacsim.scenarios.read.sources import Source, apply_where, place, request_for
from ilacsim.scenarios.read.times import moments_of
from ilacsim.scenarios.schema.keys import validated
from ilacsim.scenarios.schema.places import Event, EventFile, User, UserTraits

_MAST, _USER = "(base|ground)?station|mast|tower|site|cell|bs", "user|person|people|team|boat"
_DOWN = "down|fail(s|ed|ure)?|lost|loss|outage|out(ofservice)?|off(line|air)?|destroyed|ausfall|ausgefallen"
_TYPES = {
    "station_down": (_MAST, _DOWN),
    "station_up": (_MAST, "(back)?(up|on|online|inservice)|back|restored?|repaired|recover(s|ed|y)|wiederinbetrieb"),
    "uav_down": ("uav|drone", f"{_DOWN}|crash(es|ed)?|absturz"),
    "user_appears": (_USER, "appear(s|ed)?|arriv(es|ed|al)|found|joins"),
    "user_leaves": (_USER, "leaves?|left|evacuated|rescued|depart(s|ed|ure)"),
    "user_moves": (_USER, "mov(es?|ed|ing)(to)?"),
}
"""Each type has its words for whom it befalls, which may be left out, and for what happens. They match `folded`."""
_LONGEST_BEFORE_S = 30 * 86_400


def _type_of(cell: str, name: str) -> str | None:
    """Return the type that a cell spells. Where a mast or a UAV may be meant, the id tells."""
    rules = {kind: f"({who})?(is|has|goes|went|comes|came)?({what})" for kind, (who, what) in _TYPES.items()}
    kinds = [kind for kind, rule in rules.items() if re.fullmatch(rule, folded(cell))]
    return kinds[-1 if re.fullmatch(r"uav\d+", name) else 0] if kinds else None


def _timeline(file: EventFile, path: Path, where: str) -> Frame:
    """Return the rows that the scenario chooses, with the positions that some of them have."""
    of_places = request_for(file, EVENT, limits.EVENTS, where)
    needs = [(when, "type", "id") for when in ("at_s", "time", "date")]
    with ExitStack() as stack:
        frame = Source(stack, path, of_places._replace(needs=needs, in_words="time or at_s, type and id")).chosen()
    if not of_places.is_met_by(frame.headers):  # One column may hold both degrees, unless it names places.
        loose = of_places.match(frame.columns, frame.source, loosely=True)
        if "lat_lon" not in loose or any(re.search(r"\d[.,°]\d", cell) for cell in frame.table[loose["lat_lon"]]):
            frame.headers |= loose
    if frame.unit == "feature" or of_places.is_met_by(frame.headers):
        place([frame], of_places)
    else:
        apply_where([frame], file.where)
        frame.position = "no column"
    frame.keep([bool(kind or name) for kind, name in zip(frame["type"], frame["id"], strict=True)], "without an event")
    when = list(map("".join, zip(frame["at_s"], frame["time" if "time" in frame else "date"], strict=True)))
    if not all(when or [""]):
        raise InputError(frame.where(when.index("")) if when else frame.source, "has no time", "Give each event one.")
    return frame


def read_events(
    file: EventFile, path: Path, where: str, start: datetime | None
) -> tuple[list[tuple[Event, str]], dict[str, User], datetime | None]:
    """Return a file's events in order of time, with their lines; those who first appear at a position; and the start.

    Without a `start`, the first event is at second 0. What happened before the start holds from second 0.
    """
    frame = _timeline(file, path, where)
    if "at_s" in frame and all(frame["at_s"]) and not file.columns.get("time"):
        times_s = np.array(values_of(frame, "at_s"), float)
    else:
        moments = moments_of(frame, start)
        start = start or min(moments)
        home = start.replace(tzinfo=moments[0].tzinfo)
        times_s = np.array([(moment - home).total_seconds() for moment in moments])
    if times_s.min() < -_LONGEST_BEFORE_S:
        raise InputError(frame.where(int(times_s.argmin())), "is over 30 days before `start`", "Check both.")
    if early := np.count_nonzero(times_s < 0):
        frame.remarks.append(f"{early:,} of them came before the start, and count from second 0.")
    events, newcomers, seen, cells, names = [], {}, set(), frame["type"], frame["id"]
    speeds_mps = frame.values("speed_mps")
    traits = file.model_dump(include=set(UserTraits.model_fields), exclude_none=True)
    for row in np.argsort(times_s, kind="stable"):
        if not (kind := _type_of(cells[row], names[row])):
            advice = f"Write one of {', '.join(_TYPES)}; or choose the rows with `where`."
            raise InputError(frame.where(row, "type"), f"{cells[row][:80]!r} is no event that is simulated", advice)
        keys, line = {"at_s": max(times_s[row], 0), "type": kind, "id": names[row]}, frame.where(row)
        points = shapely.get_coordinates(shapely.centroid(frame.shapes[row])).ravel().tolist()
        position = dict(zip(METRES if frame.is_local else DEGREES, points, strict=False))
        if kind == "user_appears" and position and names[row] not in seen:
            newcomers[line] = validated(User, traits | position | {"id": names[row]}, line)
        elif kind == "user_appears" and position:  # They come back elsewhere, and are there at once.
            way = {"waypoints_m": [points]} if frame.is_local else {"waypoints_deg": [points[::-1]]}
            events.append((validated(Event, keys | way | {"type": "user_moves", "times_s": [1e-3]}, line), line))
        seen.add(names[row])
        if kind == "user_moves":
            keys |= position | ({} if np.isnan(speeds_mps[row]) else {"speed_mps": speeds_mps[row]})
        events.append((validated(Event, keys, line), line))
    frame.tell("events")
    return events, newcomers, start
