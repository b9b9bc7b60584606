"""This module reads lists of masts: which are near the users, which work, how high they are, and what they send."""

import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.errors import InputError, shortened
from ilacsim.scenarios.read.columns import STATION, folded, matching
from ilacsim.scenarios.read.frame import MISSING, NO, YES, Frame
from ilacsim.scenarios.read.geography import UnknownGridError, Vicinity, offsets_m
from ilacsim.scenarios.read.places import ids_or_numbers, places_of
from ilacsim.scenarios.read.sources import centres, leave_out_districts, read_frame, request_for
from ilacsim.scenarios.read.tables import FAR
from ilacsim.scenarios.schema.places import Origin, Station, StationFile
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import TECHNOLOGY_NAMES

_HEIGHT = ".*(height|hauteur|höhe|hoehe|altura|altezza|hoogte|wysokość|výška|höjd|høyde|yükseklik|высота|agl).*"
_OF_THE_GROUND = re.compile("a[m]?sl|msl|sea|meer|nn$|nhn|ngf|elevation|altitude|gelände|terrain|^ground|^site")
_OTHER_UNIT = re.compile("(?i)(ft|feet|foot|(?<![a-z])[cd]m)[^a-z]*$")
_HIGHEST_MAST_M = 400.0

_OF_TECHNOLOGIES = (
    r"(radio|network|cell|net|access)?(type|typ|tipo)|radio|rats?|act|network|standard|(mobilfunk|netz)standard|bands?"
    r"|.*(te(ch|c|k)n.*|tech|g[eé]n[eé]ra[tc]i[oó]n|geração|s[iy]st[eè]m[ae]?s?)|通信方式"
)
_TECHNOLOGIES = {
    "GSM": r"gsm|2 ?g|edge|gprs|dcs|g(?:9|18)00",
    "UMTS": r"umts|3 ?g|w-?cdma|hs[du]?pa|utran?|u(?:9|21)00",
    "CDMA": r"cdma|evdo",
    "LTE": r"lte|4 ?g|4[.,]5 ?g|e-?utran?|enb|enodeb|l\d{3,4}",
    "NB-IoT": r"nb.?iot",
    "NR": r"nr|5 ?g|gnb|gnodeb|n(?:28|41|7[789]|700|2100|3500)",
    "not cellular": r"tetra|wimax|dvb|dab|fm|fh|pmr|microwave|richtfunk|wi-?fi|wlan|lora|lorawan",
}
_ONLY_TECHNOLOGIES = re.compile(r"(?i)(gsm|umts|lte|[2-5]g)([\W\d_]|gsm|umts|lte|nr|nb.?iot|g|mhz)*+")
"""A column of such values names technologies, whatever its header is."""
_SENT_BY = {"nb-iot": {"LTE", "NB-IoT"}, "lte": {"LTE"}, "nr": {"NR"}}
"""NB-IoT is sent by LTE base stations."""

_WORKS = (
    r"ok|up|on(line|air)?|live|good|normal|intact|undamaged|no(visible)?damage|restored|existing|constructed|built"
    r"|(fully)?(operat(ional|ing|ive|ivo|iva)|function(al|ing))|working|running|enabled|a[ck]tiv(e|o|a|ated)?|actif"
    r"|in(service|use|operation|betrieb|bedrijf|servizio)|en(service|servicio|fonctionnement)|em(operação|serviço)"
    r"|(techniquement)?opérationnel(le)?|attiv[oa]|ativ[oa]|licenciada|aktif|aktywn[ay]|работает|正常|運用中|稼働中?"
)
_IS_DOWN = (
    r"hs|ko|down|off(line|air)?|dead|fail(ed|ure)|faulty?|outage|broken|collapsed|burn(t|ed)|flooded|nopower|disabled"
    r"|(severely|heavily|partially|possibly)?(destroyed|damaged)|outof(service|order|use)|unavailable|disused|abandoned"
    r"|not(working|operational|inservice|active|functional|functioning)|non(operational|functional)|inoperative"
    r"|(in|de)a[ck]tiv(e|o|a|ated|iert)?|inactif|decommissioned|dismantled|demolished|removed|planned|proposed"
    r"|underconstruction|horsservice|(en)?panne|détruite?|endommagée?|indisponible|projetapprouvé|ausserbetrieb"
    r"|ausgefallen|ausfall|defekt|gestört|zerstört|beschädigt|abgeschaltet|geplant|fueradeservicio|destru[ií]d[oa]"
    r"|dañad[oa]|caíd[oa]|foradeserviço|inativ[oa]|fuoriservizio|distrutt[oa]|guasto|inattiv[oa]|buitendienst"
    r"|hizmetdışı|arızalı|yıkıl(dı|mış)|pasif|nieaktywn[ay]|неработает|разрушен[ао]?|停波中?|停止中?|倒壊|故障"
)
_OF_A_STATE = (
    r"(site|mast|tower|cell|station|service|op|operational|operating|current|betriebs)?"
    r"(status|statut|zustand|condition|situa[cç](ão|ión|ion)|durum|статус|состояние|状態|状況)|(site|mast|op.*)state"
)
_MAY_BE_OF_A_STATE = "state|[eé]tat|estado|stato|stan"
"""These headers may also name a province."""
_WORDS = (_HEIGHT, _OF_TECHNOLOGIES, _WORKS, _IS_DOWN, _OF_A_STATE, _MAY_BE_OF_A_STATE, YES.pattern, NO.pattern)
_LONGEST_CODE = 4
"""Under an unknown header, so short a word may be a district, as `HS` and `Down` are."""


class UserExtent(NamedTuple):
    """An extent says where the users are, to tell which masts are near. Points have shape (count, 2), east first."""

    degrees: Floats
    metres: Floats
    origin: Origin | None

    def _in(self, is_local: bool) -> Floats:
        if self.origin is None:
            return self.metres if is_local else self.degrees
        frame = LocalFrame(self.origin)
        if is_local:
            return np.nan_to_num([*self.metres, *frame.to_metres(*self.degrees.T[::-1]).T], posinf=0, neginf=0)
        return np.nan_to_num([*self.degrees, *frame.to_degrees(*self.metres.T)[::-1].T], posinf=0, neginf=0)

    def distances_m(self, frame: Frame) -> Floats:
        """Return each row's distance to the nearest user, or 0 where no user is in the same kind of coordinates."""
        known, points = self._in(frame.is_local), centres(frame)
        if frame.is_local and self.degrees.size and self.origin is None:
            lon_deg, lat_deg = self.degrees[0]
            code = (32601 if lat_deg >= 0 else 32701) + int((lon_deg + 180) // 6) % 60
            advice = f'Give its `crs`, such as crs = "EPSG:{code}", which is the users\' UTM zone; or add [origin].'
            raise UnknownGridError(frame.source, "has x and y of no known grid, but the users are in degrees", advice)
        if not known.size:
            return np.zeros(len(points))
        if not frame.is_local:
            known, points = offsets_m(known[0], known), offsets_m(known[0], points)
        users = shapely.STRtree(np.array(shapely.points(known)))
        return users.query_nearest(shapely.points(points), return_distance=True, all_matches=False)[1]

    def vicinity(self, within_m: float) -> Vicinity | None:
        """Return a circle that holds whatever is so near to any user."""
        if not (degrees := self._in(is_local=False)).size:
            return None
        centre = Vicinity(degrees[0, 1], degrees[0, 0], 0)
        return centre._replace(radius_m=float(centre.distances_m(degrees).max()) + 1.01 * within_m)


def _guess_heights(frame: Frame) -> None:
    """Take a column such as `Hauteur en m` as z_m. Where it is in doubt, name it and take none."""
    possible, fitting = matching(_HEIGHT, frame.columns), []
    for header in possible:
        if not _OF_THE_GROUND.search(folded(header)) and not _OTHER_UNIT.search(header):
            with suppress(InputError):
                heights_m = replace(frame, headers=frame.headers | {"z_m": header}).values("z_m")
                if np.isfinite(heights_m).any() and not ((heights_m < 0) | (heights_m > _HIGHEST_MAST_M)).any():
                    fitting.append(header)
    fitting = matching(".*anten.*", fitting) or fitting
    if len(fitting) == 1:
        frame.headers["z_m"] = fitting[0]
        frame.remarks.append(f"{fitting[0]!r} is guessed to be the height in metres above the ground.")
    elif possible:
        named = " or ".join(map(repr, possible[:5]))
        frame.remarks.append(f"If {named} is the height in metres above the ground, name it as columns.z_m.")


def _flag(cell: str) -> bool | None:
    """Return what a cell says of a yes-or-no question, or None if it says neither."""
    if YES.fullmatch(cell) or re.fullmatch(_WORKS, folded(cell)) or re.fullmatch(r"[1-9][\d.,/; ]*", cell):
        return True
    return False if NO.fullmatch(cell) or re.fullmatch(f"{_IS_DOWN}|ne", folded(cell)) else None


def _named_in(text: str) -> set[str]:
    text = text.lower().replace("_", " ")
    # A generation may follow a word at once, as in `data4g`.
    start = r"(?:(?<![a-z\d])|(?<=[a-z])(?=\d))"
    return {name for name, rule in _TECHNOLOGIES.items() if re.search(rf"{start}(?:{rule})(?![a-z])", text)}


def _technologies_of_header(header: str) -> set[str]:
    """Return the technologies that a header names. `Nr.` is a number, unless a band follows it."""
    if re.search("azim|tilt|pci|gain|height|power", header.lower()):  # A 0 in such a column is no "no".
        return set()
    return _named_in(re.sub(r"(?i)nr(?![ _]?\d)|edge|[eg]nb|[eg]nodeb|(?<![a-z])f[hm]", "", header))


def _leave_out_the_failed(frame: Frame, file: StationFile, technology: str) -> None:
    """Leave out the masts that a column says do not work. A column of states that is not understood stops the load."""
    chosen = set(map(folded, file.where))
    for header in [header for header in frame.columns if folded(header) not in chosen]:
        named, name = _technologies_of_header(header), folded(header)
        if header in frame.headers.values() or (named and not named & _SENT_BY[technology]):
            continue
        values = {cell for cell in frame.table[header].unique() if cell.lower() not in MISSING}
        down = {cell for cell in values if re.fullmatch(_IS_DOWN, folded(cell))}
        known = down | {cell for cell in values if re.fullmatch(f"{_WORKS}|ne", folded(cell))}
        has_words = any(len(cell) > _LONGEST_CODE for cell in known)
        is_of_a_state = re.fullmatch(_OF_A_STATE, name) or (re.fullmatch(_MAY_BE_OF_A_STATE, name) and has_words)
        if is_of_a_state and (unclear := sorted(values - known)):
            cause = f"{header!r} may say which masts work, but is not understood: it holds {shortened(unclear, 8)}"
            advice = f'List the values of those that work, as in where = {{ "{header}" = ["{unclear[0]}"] }}.'
            raise InputError(frame.source, cause, advice)
        if not (is_of_a_state or named or re.fullmatch(f"{_MAY_BE_OF_A_STATE}|voix|data|service", name)):
            down = {cell for cell in down if len(cell) > _LONGEST_CODE or not cell.isascii()}
        if re.fullmatch(f"(is)?({_WORKS})", name) and name not in ("built", "constructed"):  # Those may be years.
            down |= set(filter(NO.fullmatch, values))
        if re.fullmatch(f"(is)?({_IS_DOWN}|damage)", name):
            down |= set(filter(YES.fullmatch, values))
        frame.keep(~frame.table[header].isin(down), f"that do not work by their {header}")


def _technologies(frame: Frame, technology: str) -> list[set[str]]:
    """Return the technologies of each cell, from a column that names them or from a column for each.

    The set is empty where the file does not say, and holds "none" where it only says what a cell lacks.
    """
    found: list[set[str]] = [set() for _ in range(len(frame))]
    flags: dict[str, list[list[bool | None]]] = {}
    for header in frame.columns:
        cells = frame.table[header]
        values = {cell for cell in cells.unique() if cell.lower() not in MISSING}
        named = _technologies_of_header(header)
        said = {cell: _flag(cell) for cell in values if named}
        if said and None not in said.values():
            for name in named:
                flags.setdefault(name, []).append(list(map(said.get, cells)))
        elif re.fullmatch(_OF_TECHNOLOGIES, folded(header)) or all(map(_ONLY_TECHNOLOGIES.fullmatch, values)):
            names = {cell: _named_in(cell) for cell in values}
            found = [own | names.get(cell, set()) for own, cell in zip(found, cells, strict=True)]
    # A lone column such as `5G` does not say whether a mast has LTE too.
    if len(flags) > 1 or flags.keys() & _SENT_BY[technology]:
        for row, own in enumerate(found):
            said_of = {name: [column[row] for column in columns] for name, columns in flags.items()}
            own |= {name for name, answers in said_of.items() if any(answers)}
            # OpenStreetMap's tags are missing where nobody has looked, but a register's blank is a no.
            if not own and (frame.unit != "feature" or any(False in answers for answers in said_of.values())):
                own.add("none")
    return found


def _roles(frame: Frame, file: StationFile, technology: str) -> dict[str, list[bool]]:
    """Return each cell's `anchor` and `serves`: as its row says, or the scenario, or else as its other columns show."""
    # OpenCelliD's and Mozilla's lists count the reports behind a position; `changeable = 0` marks an operator's own.
    averaged = [bool(matching("samples|averagesignal|measurements", frame.columns))] * len(frame)
    for header in matching("changeable", frame.columns):
        averaged = [not NO.fullmatch(cell) for cell in frame.table[header]]
    roles: dict[str, list[bool]] = {"anchor": [], "serves": []}
    said = ([getattr(file, key) if _flag(cell) is None else _flag(cell) for cell in frame[key]] for key in roles)
    others, crowd_sourced, name = Counter[str](), Counter[bool | None](), TECHNOLOGY_NAMES[technology]
    for sent, is_averaged, anchor, serves in zip(_technologies(frame, technology), averaged, *said, strict=True):
        fits = not sent or bool(sent & _SENT_BY[technology])
        if serves is None and not fits:
            others["/".join(sorted(sent))] += 1
        crowd_sourced[anchor] += is_averaged
        roles["anchor"].append((fits or bool(serves)) and not is_averaged if anchor is None else anchor)
        roles["serves"].append(fits if serves is None else serves)
    if others:
        which = ", ".join(f"{count:,} {other}" for other, count in others.most_common())
        frame.remarks.append(
            f"Cells that cannot send {name} serve nobody ({which}), and are anchors only if anchor = true. "
            f"If their masts also carry {name}, set serves = true."
        )
    if crowd_sourced[None]:
        frame.remarks.append(
            f"{crowd_sourced[None]:,} of the positions are crowd-sourced: averages of where handsets were, often "
            "hundreds of metres from the mast. Those cells are no anchors; if you have checked them, set anchor = true."
        )
    if exact := crowd_sourced[True]:
        frame.remarks.append(f"{exact:,} crowd-sourced positions are taken as exact, since anchor = true.")
    return roles


def read_stations(
    file: StationFile, path: Path, where: str, taken: Collection[str], users: UserExtent, scenario: Scenario
) -> dict[str, Station]:
    """Return the working masts of a file that are near the users or that events name. `taken` are the ids so far."""
    request = request_for(file, STATION, limits.FEATURES, where)._replace(words=_WORDS)
    frame = read_frame(path, request, users.vicinity(file.within_m))
    named = [event.id for event in scenario.events if event.type.startswith("station")]
    far = f"over {file.within_m:,.0f} m from every user"
    frame.left_out[far] = frame.left_out.pop(FAR, 0)
    leave_out_districts(frame)
    away_m = users.distances_m(frame)
    frame.keep((away_m <= file.within_m) | np.isin(frame["id"], named), far)
    if not len(frame):
        advice = "Raise within_m, give `crs`, or check whether latitude and longitude are swapped."
        raise InputError(frame.source, f"has no station within {file.within_m:,.0f} m of a user", advice)
    if len(frame) > limits.STATIONS.most:
        advice = f"Set within_m under {np.sort(away_m)[limits.STATIONS.most]:.0f}, or choose with `where`."
        replace(limits.STATIONS, suggestion=advice).check(len(frame), frame.source)
    _leave_out_the_failed(frame, file, technology := scenario.radio.technology)
    if "z_m" not in frame and "z_m" not in file.columns:
        _guess_heights(frame)
    ids = ids_or_numbers(frame, file, taken, named)
    stations = places_of(Station, frame, file, ids, **_roles(frame, file, technology)) if ids else {}
    frame.tell("stations")
    return stations
