"""This module reads dates and times as people type them and as spreadsheets store them.

pandas guesses the order of day and month, and takes GMT+2 for two hours west. So each cell is taken apart here, and
the whole column decides what its numbers mean.
"""

import re
import unicodedata
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.read.frame import Frame

_HOUR_S, _DAY_S = 3600, 86_400
_MONTHS = (
    "j[aä]n|ene|gen", "f[eé][bv]", "m(ar|är|aer|rz|rt|aart)", "a[pbv]r", "ma[yig]|mei", "jun|juin|giu",
    "jul|juil|lug", "a(ug|go|o[uû])", "se[pt]", "o[ckut]t", "nov", "d[eéi][cz]",
)  # fmt: skip
_FILLERS = (
    r"\b((mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|mo|di|mi|do|fr|sa|so|\w+tag|mittwoch|\w{3,6}di|dimanche"
    r"|at|on|of|the|um|de|le|à|a las|local|lt)\b|(?<=\d)(st|nd|rd|th|er|t)\b|[年月日]"
)
_OFFSETS_H = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0), **dict.fromkeys(("cet", "mez", "west"), 1),
    **dict.fromkeys(("cest", "mesz", "eet"), 2), "eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12,
    "nzdt": 13, "edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7,
}  # fmt: skip
"""Other abbreviations, such as BST, CST and IST, each stand for several zones."""
_ZONE = r"[a-z]+/[a-z_/-]+|(utc|gmt)? ?[+-]\d\d?(:?\d\d)?|z|utc|mes?z|(?!sat|sept|o[ck]t)[a-z]{2,3}t"
_TIME = re.compile(
    r"(?<![\d.:])(?P<h>\d\d?)((:|h ?|時|\.(?=\d\d(?![./-]?\d|\.|.*:)))(?P<m>\d\d?)([:分](?P<s>\d\d([.,]\d+)?)?)?"
    r"|(?= ?([ap]\.? ?m|h|uhr|時)(?![a-z])))秒? ?((?P<half>[ap])\.? ?m\b\.?|hrs|hours|h|uhr|時)?"
    rf" ?\(?(?P<zone>{_ZONE})?\b\)?"
)
_ADVICE = "Write it as 2021-07-14 18:30; `start` can tell the year. If it counts seconds, name the column at_s."
_WITH_OFFSET = "Give `start` and the times an offset, as in 2021-07-14T18:00:00+02:00."


class _Stamp(NamedTuple):
    """A stamp holds the parts of one row's date and time."""

    dates: list[str]
    """This is its date if the day, the month or the year comes first. A time alone has none."""
    time_s: float
    zone: str


def _dates(text: str, year: int | None) -> list[str]:
    """Return a date as year-month-day, in each of three orders. `year` stands in for one that is left out."""
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"\b(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", text))
    months = [number for part in parts for number, name in enumerate(_MONTHS, start=1) if re.match(name, part)]
    numbers = [int(part) for part in parts if part.isdecimal()]
    if len(parts) == 2 and year:
        numbers.append(year)
    if len(numbers) + len(months) != 3 or len(months) > 1 or len(parts) > 3:
        raise ValueError("lacks its year or its time" if len(parts) == 2 else "is no date and time")
    if months:
        numbers.insert(1, months[0])
    sure = "ymd" if numbers[0] > 31 else "dmy" if months or re.search(r"\d\. ?\d", text) else ""
    readings = ([numbers[(sure or order).index(part)] for part in "ymd"] for order in ("dmy", "mdy", "ymd"))
    return [f"{y if y > 99 else 1970 + (y - 70) % 100}-{m}-{d}" for y, m, d in readings]


def _spelt_out(cell: str) -> str:
    """Return a cell in lower case, with a spreadsheet's or Unix's number and the compact forms written out."""
    text = " ".join(unicodedata.normalize("NFKC", cell).lower().replace("−", "-").split())
    if re.fullmatch(r"0[.,]\d+|[3-5]\d{4}([.,]\d+)?", text):  # Excel counts days.
        moment = pd.to_datetime(float(text.replace(",", ".")), unit="D", origin="1899-12-30").round("s")
        return str(moment.time() if text[0] == "0" else moment)
    if unix := re.fullmatch(r"(1\d{9})(\d{3}|\.\d+)?", text):
        return str(pd.to_datetime(float(f"{unix[1]}.{(unix[2] or '0').lstrip('.')}"), unit="s", utc=True).round("ms"))
    text = re.sub(r"^(1899-12-3[01]|190[04]-01-01) ", "", text)  # Excel's dates of a time alone.
    text = re.sub(r"^(\d\d)(\d\d)(\d\d) ?(z?) ?([a-zä]{3}) ?(\d\d|\d{4})$", r"\1 \5 \6 \2:\3\4", text)  # 141830Z JUL 21
    text = re.sub(r"(?<=\d{8})t? ?(\d\d)(\d\d)(\d\d)?(?!\d)", r" \1:\2:\3", text)
    text = re.sub(r"(?<![\d:.+-])(\d\d)(\d\d)(?= ?(h|hrs|hours|z|utc|uhr)$)", r"\1:\2", text)
    return re.sub(r"(?<=\d)t(?=\d)", " ", text).replace("noon", "12:00")


def _stamp(date: str, time: str, zone: str, year: int | None) -> _Stamp:
    """Take apart a row's cells of the date and of the time. Either may hold both, or be empty."""
    date, time = _spelt_out(date), _spelt_out(time or date)
    found = _TIME.search(time)
    rests = (re.sub(_FILLERS, " ", rest) for rest in (_TIME.sub(" ", time, 1), re.sub(r"\d\d?:\d\d.*", "", date)))
    rest = next((rest for rest in rests if re.search(r"\w", rest)), "")
    if not found:  # Without its year, a date could be any number.
        return _Stamp(_dates(re.sub(_FILLERS, " ", time), None), 0.0, zone)
    dates = _dates(rest, year) if rest else []
    hour, minute, second = (float((found[part] or "0").replace(",", ".")) for part in "hms")
    if found["half"] and hour <= 12:
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    is_a_span = not dates and (found["zone"] or "").startswith("-")
    if hour + minute / 60 > 24 or max(minute, second) >= 60 or is_a_span:
        raise ValueError("is no time of day")
    return _Stamp(dates, _HOUR_S * hour + 60 * minute + second, found["zone"] or zone)


def _days(frame: Frame, stamps: list[_Stamp], start: datetime | None) -> Any:
    """Return the dates in the one order that suits all of them, and `start` if that leaves a doubt."""
    texts = pd.DataFrame({row: stamp.dates for row, stamp in enumerate(stamps) if stamp.dates}).T
    readings: list[Any] = [pd.to_datetime(texts[order], format="%Y-%m-%d", errors="coerce") for order in texts]
    if not (valid := [days for days in readings if days.notna().all()]):
        row = min(readings, key=lambda days: days.isna().sum()).isna().idxmax()
        raise InputError(frame.where(row), "has a date that does not exist, or is in another order", _ADVICE)
    valid = [days for days in valid if (days.max() - days.min()).days < 300] or valid
    if start:
        valid = [days for days in valid if (days - start.replace(tzinfo=None)).abs().min().days < 13] or valid
    for other in valid[1:]:
        if (differs := other != valid[0]).any():
            row = differs.idxmax()
            cause = f"its date is ambiguous: it may be {valid[0][row]:%d %B %Y} or {other[row]:%d %B %Y}"
            raise InputError(frame.where(row), cause, "Give the scenario's `start`, or write it as 2021-07-14.")
    return valid[0]


def _after_s(frame: Frame, first: int, apart_s: Floats) -> Any:
    """Return how long after a known moment the rows from `first` on come. `apart_s` tell that but for whole days."""
    after_s = apart_s % _DAY_S
    back_s = -np.diff(after_s)
    is_next_day = (back_s > 0) & (back_s.max() > 6 * _HOUR_S)  # Otherwise one day's rows are a little out of order.
    if (unsure := (is_next_day & (back_s < 12 * _HOUR_S)) | ((back_s < -18 * _HOUR_S) & (apart_s[1:] < 0))).any():
        cause = "its time is ambiguous: it may be before the one above or the start, or on the next day"
        raise InputError(frame.where(first + unsure.argmax()), cause, "Add a column of dates.")
    return after_s[1:] + _DAY_S * np.cumsum(is_next_day)


def _offset_s(zone: str, moment: Any) -> float:
    """Return how far a zone's clocks are ahead of UTC, or NaN if its name does not tell."""
    if offset := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(offset[1] + "60") * (60 * int(offset[2]) + int(offset[3] or 0))
    with suppress(Exception):  # The error of an unknown name, or of an hour that repeats, depends on pandas' version.
        if "/" in zone:
            return float(moment.tz_localize(zone.title()).utcoffset().total_seconds())
    return _HOUR_S * _OFFSETS_H.get(zone, np.nan)


def _one_clock(frame: Frame, zones: list[str], rough: Any, start: datetime | None) -> tuple[Floats, tzinfo | None]:
    """Return what puts each row's time on one clock, and its zone: that of `start`, or else the file's own."""
    offsets_s = np.array(list(map(_offset_s, zones, rough)))
    home = start and start.tzinfo
    if not home and np.isnan(offsets_s).all() and len(set(zones) - {""}) <= 1:
        return np.zeros(len(zones)), None
    for row in np.flatnonzero(~(np.abs(offsets_s) <= 14 * _HOUR_S)).tolist():
        if zones[row]:
            raise InputError(frame.where(row), f"its zone {zones[row]!r} is unknown or ambiguous", _WITH_OFFSET)
    local_s = offsets_s[np.abs(offsets_s) > 0]
    if not home and not local_s.size and (start or "" in zones):
        raise InputError(frame.source, "has times in UTC, but the offset of the local clock is not known", _WITH_OFFSET)
    home = home or timezone(timedelta(seconds=float(np.append(local_s, 0)[0])))
    return np.nan_to_num((home.utcoffset(start) or timedelta()).total_seconds() - offsets_s), home


def moments_of(frame: Frame, start: datetime | None) -> list[datetime]:
    """Return the moment of each row, from the columns `date`, `time` and `time_zone`.

    A time alone follows the last date above it, or else `start`.
    """
    header = (frame.headers.get("time") or frame.headers["date"]).lower()
    of_all = re.findall(rf"(?:utc|gmt) ?[+-][\d:]+|(?<![a-z])(?:{'|'.join(_OFFSETS_H)})\b|$", header)[0]
    stamps, times = [], frame["time"]
    if any(re.fullmatch(r"[1-9]\d?\.\d\d", time) for time in times):  # Beside 23.40, 0.25 is no share of a day.
        times = [re.sub(r"^0\.", "0:", time) for time in times]
    if "date" in frame or any(re.fullmatch(r"0\d{3}", time) for time in times):
        times = [re.sub(r"^(\d\d?)(\d\d)$", r"\1:\2", time) for time in times]
    elif all(re.fullmatch(r"\d{1,7}", time) for time in times):
        raise InputError(frame.where(0), f"{times[0]!r} may be a time of day, a date or a count", _ADVICE)
    for row, (date, time, zone) in enumerate(zip(frame["date"], times, frame["time_zone"], strict=True)):
        try:
            stamps.append(_stamp(date, time, zone.lower() or of_all, start.year if start else None))
        except ValueError as error:
            raise InputError(frame.where(row), f"{f'{date} {time}'.strip()[:80]!r} {error}", _ADVICE) from None
    if not (start or stamps[0].dates):
        raise InputError(frame.where(0), "has no date", "Give the scenario's `start`, such as 2021-07-14T18:00:00.")
    dated = [row for row, stamp in enumerate(stamps) if stamp.dates]
    moments = (_days(frame, stamps, start) if dated else pd.Series(dtype="M8[us]")).reindex(range(-1, len(stamps)))
    moments[-1] = start.replace(tzinfo=None) if start else moments[0]
    times_s = np.array([stamp.time_s for stamp in stamps])
    rough = moments.ffill().dt.normalize().iloc[1:] + pd.to_timedelta(times_s, "s")
    shifts_s, home = _one_clock(frame, [stamp.zone for stamp in stamps], rough, start)
    found = [moments[-1], *(rough + pd.to_timedelta(shifts_s, "s"))]
    for above, end in pairwise([-1, *dated, len(stamps)]):
        if end > above + 1:
            run = found[above + 1 : end + 1]
            after_s = _after_s(frame, above + 1, np.array([(moment - run[0]).total_seconds() for moment in run]))
            found[above + 2 : end + 1] = run[0] + pd.to_timedelta(after_s, "s")
    return [moment.round("ms").to_pydatetime().replace(tzinfo=home) for moment in found[1:]]
