"""This module declares the scenario's tables of settings, each key once with its default and description, and each
technology's channels.
"""

import re
import unicodedata
from functools import cache
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ilacsim.scenarios.errors import listed
from ilacsim.scenarios.read.text import plain_text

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


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _usable_id(value: str) -> str:
    if not (plain := plain_text(value)) or len(value) > 300:
        raise ValueError("an id needs 1 to 300 characters")
    if re.search(r"[\0-\x08\x0b-\x1f]", value):
        raise ValueError("an id cannot hold control characters")
    return plain


def _rising(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError("give the lower end first")
    return span


def _watts(value: float) -> float:
    if not 1e-30 <= value <= 1e4:
        raise ValueError(
            f"a power is in watts, above 0 and up to 10 kW; if this is dBm, "
            f"write {10 ** (max(min(value, 300), -300) / 10 - 3):.3g}"
        )
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag)]
_FALSE_UNSETS = BeforeValidator(lambda value: None if value is False else value)
Unsettable = Annotated[Number | None, _FALSE_UNSETS]
"""A profile may set such a number, and `false` then unsets it."""
Count = Annotated[int, BeforeValidator(_not_a_flag)]
UnsettableCount = Annotated[Count | None, _FALSE_UNSETS]
Text = Annotated[str, BeforeValidator(_as_text)]
Id = Annotated[Text, AfterValidator(_usable_id)]
Metres = Annotated[Number, Field(ge=-1e7, le=1e7)]
Height = Annotated[Number, Field(ge=0, le=1e4)]
Latitude = Annotated[Number, Field(ge=-90, le=90)]
Longitude = Annotated[Number, Field(ge=-180, le=180)]
Span = Annotated[tuple[Metres, Metres], AfterValidator(_rising)]
Watts = Annotated[Number, AfterValidator(_watts)]
Muting = Annotated[Text, Field(pattern=r"^(|[01]{2}|[01]{4}|[01]{6}|[01]{8}|[01]{16}|[01]{32})$")]
Tap = tuple[Annotated[Number, Field(ge=0, le=5e-6)], Annotated[Number, Field(ge=-100, le=100)]]
"""A tap holds a delay in seconds and a power in dB."""


def key(default: Any, description: str, **bounds: Any) -> Any:
    """Declare a scenario key."""
    return Field(default=default, description=description, **bounds)


class Table(BaseModel):
    """A table of a TOML file refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_spelling(cls, data: Any) -> Any:
        """`EPA`, `epa` and ` Epa ` are one choice."""
        if not isinstance(data, dict):
            return data
        for name, choices in _choices(cls).items():
            if isinstance(data.get(name), str):
                data = data | {name: choices.get(as_choice(data[name]), data[name])}
        return data


def as_choice(typed: str) -> str:
    """Return a word in the one spelling by which choices are compared."""
    return unicodedata.normalize("NFKC", typed).strip().lower().replace("_", "-")


@cache
def _choices(table: type[Table]) -> dict[str, dict[str, Any]]:
    return {
        name: {as_choice(str(choice)): choice for choice in get_args(field.annotation)}
        for name, field in table.model_fields.items()
        if get_origin(field.annotation) is Literal
    }


class Radio(Table):
    """These keys set the powers, the propagation and the load."""

    technology: Literal["nb-iot", "lte", "nr"] = key(
        "nb-iot", "Sensors use NB-IoT, and phones LTE or NR. The choice sets [other defaults](#the-technologies)."
    )
    carrier_hz: Number = key(2.1e9, "The carrier has this frequency, in hertz.", ge=1e7, le=1e11)
    channel_hz: Number = key(200e3, "A cell's channel is this many hertz wide, guard bands included.", ge=1e3, le=1e9)
    subcarrier_spacing_hz: Number = key(15e3, "Subcarriers are 15e3 Hz apart, or in NR 30e3 or 60e3.", ge=1e3, le=1e6)
    bandwidth_hz: Number = key(180e3, "One user's uplink carrier is this many hertz wide.", ge=1e3, le=1e9)
    uplink_share: Number = key(1.0, "A TDD carrier gives this share of the time to the uplink.", ge=0.01, le=1)
    noise_dbm_per_hz: Number = key(-174.0, "Noise has this density in dBm/Hz, noise figure included.", ge=-200, le=-100)
    station_power_w: Watts = key(1.0, "A station spreads this many watts over its channel.")
    uav_power_w: Watts = key(1.0, "A UAV spreads this many watts over its channel.")
    user_power_w: Watts = key(0.01, "A user sends with this many watts.")
    air_exponent: Number = key(2.0, "Air links have this path-loss exponent α.", ge=1.5, le=6)
    ground_exponent: Number = key(2.2, "The paper's ground links have this path-loss exponent β.", ge=1.5, le=6)
    ground_model: Literal["paper", "rma", "uma"] = key(
        "paper", "Ground links follow the paper's power law, or TR 38.901's rural or urban macro cell with shadowing."
    )
    air_model: Literal["paper", "places"] = key(
        "paper", "Air links are the paper's, or have a line of sight and a late first path that belong to each place."
    )
    rate_model: Literal["shannon", "lte", "nb-iot"] = key(
        "shannon", "The uplink's [rate law](model.md#rates) is Shannon's bound, or what a phone or a sensor sustains."
    )
    outage_tolerance: Number = key(0.1, "A link may fall short for this share ε of the time.", ge=1e-6, le=0.9)
    gap_tolerance_s: Number = key(
        60.0, "A user may go without a service for at most this many seconds, whatever the average.", gt=0, le=1e9
    )
    environment: Literal["paper", "suburban", "urban", "dense-urban", "high-rise"] = key(
        "paper", "This preset, from the paper or from Al-Hourani, fills the next four keys where they are unset."
    )
    los_a: Number | None = key(None, "The LoS probability has this parameter a, the paper's e1.", gt=0, le=90)
    los_b: Number | None = key(None, "The LoS probability has this slope b per degree, the paper's e2.", gt=0, le=5)
    los_attenuation: Number | None = key(None, "An air link in LoS keeps this share of its power.", ge=1e-9, le=1)
    nlos_attenuation: Number | None = key(None, "An air link in NLoS keeps this share κ of its power.", ge=1e-9, le=1)
    air_shadowing_db: Number = key(
        0.0, "An air link above 20° varies from place to place with this standard deviation, in dB.", ge=0, le=20
    )
    nlos_variance_s2: Number = key(4e-17, "The paper's ground NLoS delay has this variance, in s².", ge=0, le=1e-11)
    fading: bool = key(True, "If false, the channel is steady, and every link stays at its mean gain.")
    doppler_hz: Number = key(0.5, "The fading has this largest Doppler shift, in hertz.", ge=0, le=500)
    los_correlation_s: Number = key(3.0, "The paper's LoS state is correlated over this many seconds.", ge=0.01, le=1e6)
    multipath: Literal["none", "EPA", "EVA", "ETU", "TDL-A", "TDL-B", "TDL-C", "custom"] = key(
        "none", "Ground links have this delay profile, and so do air links if `rician_k_db` is set."
    )
    delay_spread_s: Number | None = key(
        None, "A TDL profile has this RMS spread in seconds. If unset, `environment` chooses it.", ge=1e-9, le=1e-6
    )
    multipath_taps: tuple[Tap, ...] | None = key(
        None, "The `custom` profile has these taps, as [delay in seconds, power in dB] from delay 0.", max_length=48
    )
    rician_k_db: Unsettable = key(
        None, "An air link's direct path is this many dB over its echoes. If unset, it has no echoes.", ge=-20, le=60
    )
    frequency_offset_hz: Number = key(0.0, "Receivers are left with this frequency offset, in hertz.", ge=-500, le=500)
    station_clock_error_s: Number = key(0.0, "A station's clock wanders by this many seconds RMS.", ge=0, le=1e-6)
    station_clock_offset_s: Number = key(
        0.0, "A station's clock also keeps an offset throughout a run, of this many seconds RMS.", ge=0, le=1e-6
    )
    lasting_multipath_share: Number = key(
        0.0, "This share of the positioning signal's echo power [stays](model.md#errors-that-last).", ge=0, le=1
    )
    lasting_clock_share: Number = key(0.0, "This share of a station's wandering clock variance stays.", ge=0, le=1)
    lasting_s: Number = key(120.0, "Those two shares stay correlated over this many seconds.", ge=1, le=1e6)
    shared: bool = key(
        False, "If true, those who send [share each cell's time](network.md#shared-cells). If not, each has a carrier."
    )
    channels: Count = key(1, "With `shared`, the cells are spread over this many channels.", ge=1, le=10_000)
    session_s: Number = key(30.0, "With `shared`, a session lasts this many seconds on average.", ge=1, le=1e7)
    idle_s: Number = key(0.0, "A pause between sessions averages this many seconds. 0 means no pauses.", ge=0, le=1e7)
    uav_connections: UnsettableCount = key(
        None, "With `shared`, a UAV's cell [connects](network.md#connections) this many people at once.", ge=1, le=10**7
    )
    station_connections: UnsettableCount = key(None, "A station connects this many people at once.", ge=1, le=10**7)
    release_s: Number = key(0.0, "A connection is released after it has been idle for this many seconds.", ge=0, le=1e6)
    position_period_s: Number = key(600.0, "With `shared`, position reports are this many seconds apart.", ge=1, le=1e7)
    uav_noise_db: Number = key(
        0.0, "With `shared`, a UAV's noise figure is this many dB higher than a mast's.", ge=0, le=60
    )
    user_antennas: Count = key(1, "With `shared`, a device hears the downlink with this many antennas.", ge=1, le=8)

    @property
    def uav_sensitivity(self) -> float:
        """Return the factor by which a UAV's own noise lowers the SNR of an uplink."""
        return 10 ** (-self.uav_noise_db / 10) if self.shared else 1.0

    @property
    def has_field_links(self) -> bool:
        """Tell whether links have multipath, late paths or Rician fading, all of which the CRLB leaves out."""
        return self.multipath != "none" or self.has_late_paths or self.rician_k_db is not None

    @property
    def has_late_paths(self) -> bool:
        """Tell whether any links have a line of sight that lasts, and arrive late without it."""
        return self.ground_model != "paper" or self.air_model != "paper"

    @property
    def multipath_that_lasts(self) -> float:
        """Return `lasting_multipath_share`, or 0 if the fading itself is slower still."""
        return self.lasting_multipath_share if self.fading and self.doppler_hz * self.lasting_s > 1 else 0.0

    @property
    def resource_blocks(self) -> int:
        """Return the number of resource blocks in the channel."""
        return BLOCKS[self.technology][round(self.subcarrier_spacing_hz)][round(self.channel_hz)]

    @property
    def block_hz(self) -> float:
        """Return the width of one resource block."""
        return SUBCARRIERS_PER_BLOCK * self.subcarrier_spacing_hz

    @model_validator(mode="after")
    def _keys_that_go_together(self) -> Self:
        name, by_spacing = TECHNOLOGY_NAMES[self.technology], BLOCKS[self.technology]
        other = ", or set another radio.technology" if self.technology != "nr" else ""
        if self.subcarrier_spacing_hz not in by_spacing:
            raise ValueError(
                f"subcarrier_spacing_hz = {self.subcarrier_spacing_hz:g} is not a spacing of {name}; "
                f"use {listed(by_spacing)}{other}"
            )
        widths_hz = by_spacing[round(self.subcarrier_spacing_hz)]
        if round(self.channel_hz) not in widths_hz:
            raise ValueError(
                f"channel_hz = {self.channel_hz:g} is not a channel of {name} at a spacing of "
                f"{self.subcarrier_spacing_hz / 1000:g} kHz; give the hertz of {listed(hz / 1e6 for hz in widths_hz)} "
                f"MHz{other}"
            )
        if self.rate_model == "nb-iot" and self.technology != "nb-iot":
            raise ValueError('rate_model = "nb-iot" is NB-IoT\'s own; use "lte" or "shannon"')
        if (self.multipath == "custom") != bool(self.multipath_taps):
            raise ValueError('multipath = "custom" and multipath_taps go together; give both or neither')
        if self.multipath_taps and self.multipath_taps[0][0] != 0:
            raise ValueError("the first of multipath_taps is the straight path; give it the delay 0")
        if self.delay_spread_s and not self.multipath.startswith("TDL"):
            raise ValueError('delay_spread_s scales only a TDL profile; remove it, or set multipath = "TDL-A"')
        return self


class Positioning(Table):
    """These keys set the positioning signal, the receiver and the estimator."""

    period_s: Number = key(
        1.28, "Fixes are this many seconds apart: a period of the signal, such as 1.28, or a multiple.", gt=0, le=1e5
    )
    subframes: Count = key(
        160,
        "An occasion has this many subframes. NB-IoT allows 10, 20, 40, ... 1280, and in TDD 2560. LTE allows 1, 2, 4, "
        "6, 10, 20, ... 160. NR allows 1, 2, 4, 6, 8, 16 or 32 repetitions, one in each slot.",
    )
    prs_blocks: Count | None = key(None, "The PRS has this many resource blocks. If unset, it fills the channel.", ge=1)
    comb: Literal[2, 4, 6, 12] = key(6, "An anchor takes one subcarrier in this many.")
    prs_symbols: Literal[2, 4, 6, 12] = key(12, "The PRS has this many symbols in a slot, a multiple of the comb.")
    fidelity: Literal["subframes", "samples", "statistical"] = key("subframes", "ToAs are computed in this detail.")
    interference: bool = key(False, "If true, anchors on the same shift and muting slot interfere.")
    mode: Literal["standalone", "guard-band", "in-band"] = key("standalone", "The carrier has this operation mode.")
    sequence_type: Literal[1, 2] = key(
        1, "The NPRS is of Type 1, as in the paper, or of Type 2, which a real device needs unless the mode is in-band."
    )
    bitmap: Annotated[Text, Field(pattern=r"^(|[01]{10}|[01]{40})$")] = key(
        "1111111111", 'The NPRS has this Part A bitmap of 10 or 40 bits. With "", it uses Part B alone.'
    )
    offset_eighths: Count = key(0, "Part B has this offset α, in eighths of the NPRS period.", ge=0, le=7)
    anchor_carrier: bool = key(False, "If true, the NPRS skips the subframes of NPBCH, NPSS, NSSS and SIB1-NB.")
    pbch_ports: Literal[1, 2, 4] = key(2, "The LTE cell's PBCH has this many ports. NB-IoT heeds it only in-band.")
    sequence_info: Count = key(125, "In-band, this nprsSequenceInfo names the host's resource block.", ge=0, le=174)
    muting_a: Muting = key("", "Each 0 of this pattern mutes a frame of an occasion (Part A), or in NR a repetition.")
    muting_b: Muting = key("", "Each 0 of this pattern mutes a whole occasion (Part B). The pattern is cut to 10.24 s.")
    muting_slots: Literal[1, 2, 4, 8, 16] = key(
        4, "With `interference`, the colouring may use at most this many muting slots."
    )
    coherent_subframes: Count | None = key(
        None, "At most this many subframes are summed coherently. If unset, Doppler and offset decide.", ge=1, le=2560
    )
    false_alarm: Number = key(1e-6, "Noise passes for a signal with this chance. 1 means no threshold.", ge=1e-15, le=1)
    search_window_s: Number = key(
        5e-6, "The receiver searches this many seconds either side of the ToAs that the prior allows.", ge=2e-6, le=3e-5
    )
    quantise_rstd: bool = key(False, "If true, RSTDs are reported in the steps of TS 36.133 or TS 38.133.")
    rstd_step_tc: Number = key(64.0, "An RSTD step is this many Tc (0.51 ns): 64 or 32, or in NR 1, 2, ... 32.", gt=0)
    max_anchors: Count = key(24, "A fix takes at most this many anchors, the strongest first.", ge=4, le=72)
    prior_error_m: Number = key(30.0, "The coarse prior is off by this many metres RMS per axis.", ge=0.01, le=1e5)
    assumed_height_m: Height = key(1.5, "The estimator expects a user this many metres above the ground.")
    assumed_height_error_m: Unsettable = key(
        None, "The assumed height is off by this many metres RMS. If unset, no height is assumed.", ge=0.001, le=1e4
    )
    track: bool = key(False, "If true, the tracker also follows each user. Verdicts still rest on single fixes.")
    height_limits_m: Span | None = key(
        None, "A root is plausible at these heights in metres. If unset, they are 0 to 30, or 10 over the highest user."
    )

    @property
    def fewest_anchors(self) -> int:
        """Return the fewest anchors that give a fix. An assumed height stands for one."""
        return 4 if self.assumed_height_error_m is None else 3

    @model_validator(mode="after")
    def _sends_at_times(self) -> Self:
        if self.muting_b and "1" not in self.muting_b:
            raise ValueError("muting_b mutes every occasion; set a bit to 1")
        return self


CRUISE_BAND_M, LEAST_BAND_M = 40.0, 10.0
"""Routes have the first of these above the cruise floor where the ceiling allows it, and never less than the second."""


class Fleet(Table):
    """These keys describe the UAVs and their base. [Hand the plan to a crew](flight.md) says how they fly.

    - A *battery* is all that one UAV carries, and a *charger* fills one at a steady power. A landed UAV is ready again
      after `swap_s`, and a battery that long after its charge.
    - Without accelerations, a UAV reaches any speed at once. With them, it flies as ArduCopter does. It takes off to 10
      m at 2.5 m/s, and lands from there at 0.5 m/s. It flies each leg from rest to rest with a jerk of 1 m/s³, and
      stops for 1 s at each corner so as not to cut it. For instant legs in the field, set both accelerations to `false`
      and `start_error_s` to 0. An export always has accelerations, a cruise floor and at least 3 s of start error.
    - The power is that of Zeng, Xu and Zhang's model of a 2 kg quadcopter plus the work of climbing, scaled to
      `hover_w`, plus `payload_w`.
    - A post is within reach if a battery lasts there for a minute, or with accelerations for three. On terrain, that is
      judged by a route that follows the ground, and only 250 of the grid points that fail get their real route tried.
    - The margin of time between two UAVs is twice `start_error_s`, as two pilots may err in opposite directions. With
      accelerations it has 2.5 s more, for the error of our own times. Given posts that are closer than `separation_m`
      are refused.
    - Routes keep away from no-fly zones by three standard deviations of the jitter and the position error together, and
      by at least 2 m.
    - Routes stay under the highest of `altitudes_m`, or within 40 m above the cruise floor if that leaves more room.
      With accelerations they also stay 2 m under `ceiling_m`.
    - Tethered UAVs all hover at the highest of `altitudes_m`, or at the tether's length if that is less. They are
      gateways for the masts within `backhaul.range_m`.
    """

    altitudes_m: tuple[Annotated[Number, Field(ge=5, le=1e4)], ...] = key(
        (100.0,), "UAVs may hover at these heights above the ground, in metres.", min_length=1, max_length=50
    )
    ceiling_m: Number = key(
        120.0, "Missions are refused if they pass this many metres above the ground.", ge=20, le=1e4
    )
    cruise_floor_m: Number = key(
        0.0, "Routes cross at least this many metres above the ground, to clear trees, masts and roofs.", ge=0, le=1e4
    )
    size: Count | None = key(None, "The fleet is limited to this many UAVs, spares included.", ge=0, le=100_000)
    base_m: tuple[Metres, ...] | None = key(
        None, "The base is at this [x, y] in metres. If unset, it is amid the area.", min_length=2, max_length=3
    )
    base_deg: tuple[Latitude, Longitude] | None = key(None, "The base is at this [latitude, longitude].")
    battery_wh: Unsettable = key(None, "A battery holds this many watt-hours. If unset, it is endless.", ge=0.1, le=1e7)
    battery_v: Number = key(
        14.8, "A battery has this nominal voltage, from which ArduCopter's thresholds follow in mAh.", ge=3, le=1e3
    )
    reserve: Number = key(0.15, "A UAV lands with this share of its battery left.", ge=0, le=0.9)
    swap_s: Unsettable = key(
        None, "A battery swap takes this many seconds. If unset, a UAV waits while its own charges.", ge=1, le=1e5
    )
    batteries: Count | None = key(
        None, "The fleet is limited to this many batteries, those in the UAVs included.", ge=1, le=100_000
    )
    chargers: Count | None = key(None, "The base is limited to this many chargers.", ge=0, le=100_000)
    charger_w: Number = key(400.0, "One charger delivers this many watts.", ge=1, le=1e6)
    tether_m: Unsettable = key(
        None, "Each UAV rises from a vehicle on [a tether](flight.md#tethered-uavs) of this many metres.", ge=10, le=1e4
    )
    pads: Count = key(1, "This many launches can be prepared at once.", ge=1, le=10_000)
    launch_s: Number = key(5.0, "A launch holds its pad for this many seconds.", ge=0, le=3600)
    speed_mps: Number = key(
        18.0,
        "UAVs cruise at this speed in m/s, and never exceed it. 18 takes the least energy a metre.",
        ge=0.5,
        le=100,
    )
    design_wind_mps: Number = key(
        0.0, "The plan must [stand a wind](flight.md#wind) of this many m/s, from any side.", ge=0, le=18
    )
    climb_mps: Number = key(5.0, "UAVs climb and descend at this speed, in m/s.", ge=0.1, le=50)
    acceleration_mps2: Unsettable = key(
        None, "UAVs accelerate at this many m/s² in level flight. If unset, they reach speed at once.", ge=0.1, le=50
    )
    vertical_acceleration_mps2: Unsettable = key(
        None, "UAVs accelerate at this many m/s² in climb and descent. If unset, they do so at once.", ge=0.1, le=50
    )
    start_error_s: Number = key(0.0, "A pilot may start a mission this many seconds early or late.", ge=0, le=120)
    hover_w: Unsettable = key(
        None, "Hovering in still air with the payload takes this many watts. If unset, it takes 168.", ge=1, le=1e6
    )
    payload_w: Number = key(0.0, "The radio draws this many watts from the battery throughout a flight.", ge=0, le=1e6)
    separation_m: Number = key(
        8.0, "UAVs in the air keep this many metres apart, and so do parking spots and layers.", ge=0.5, le=100
    )
    hover_jitter_m: Number = key(0.5, "A hovering UAV drifts by this many metres RMS per axis.", ge=0, le=50)
    jitter_correlation_s: Number = key(4.0, "The hover jitter is correlated over this many seconds.", ge=0.01, le=1e6)
    position_error_m: Number = key(0.0, "A UAV misreports its position by this many metres RMS per axis.", ge=0, le=100)
    clock_error_s: Number = key(0.0, "A UAV's clock is off by this many seconds RMS.", ge=0, le=1e-6)
    error_correlation_s: Number = key(
        8.0, "UAVs' position errors and all anchors' clocks are correlated over this many seconds.", ge=0.01, le=1e6
    )

    @property
    def has_inertia(self) -> bool:
        """Tell whether UAVs fly as an autopilot does, and not at full speed at once."""
        return bool(self.acceleration_mps2 or self.vertical_acceleration_mps2)

    @property
    def is_given(self) -> bool:
        """Tell whether the UAVs or the batteries are limited."""
        return self.size is not None or self.batteries is not None

    def has(self, uavs: int, batteries: int) -> bool:
        """Tell whether the fleet has so many UAVs and batteries."""
        return (self.size is None or uavs <= self.size) and (
            not self.swaps or batteries <= (self.batteries or batteries)
        )

    @property
    def swaps(self) -> bool:
        """Tell whether batteries are swapped, and so are counted apart from the UAVs."""
        return bool(self.swap_s and self.battery_wh)

    @property
    def highest_m(self) -> float:
        """No route is higher above the ground than this: the highest post, or some layers over the cruise floor."""
        if not self.cruise_floor_m:
            return max(self.altitudes_m)
        return max(*self.altitudes_m, min(self.cruise_floor_m + CRUISE_BAND_M, self.ceiling_m))

    @model_validator(mode="after")
    def _on_its_tether(self) -> Self:
        """A tether brings power. All posts have one height, so that none lies on another's tether."""
        if self.tether_m is None:
            return self
        return self.model_copy(update={"battery_wh": None, "altitudes_m": (min(max(self.altitudes_m), self.tether_m),)})

    @model_validator(mode="after")
    def _keys_that_go_together(self) -> Self:
        if self.cruise_floor_m > self.ceiling_m - LEAST_BAND_M:
            raise ValueError(
                f"cruise_floor_m is {self.cruise_floor_m:g}, and must be {LEAST_BAND_M:g} m or more under ceiling_m, "
                f"which is {self.ceiling_m:g}; lower the one, or raise the other"
            )
        if self.batteries and self.battery_wh and not self.swap_s:
            raise ValueError("batteries counts those that are swapped; give swap_s too, or remove it")
        if self.base_m and self.base_deg:
            raise ValueError("give base_m or base_deg, not both")
        if self.base_m and any(self.base_m[2:]):
            raise ValueError("base_m lies on the ground; give [x, y]")
        return self


class Wind(Table):
    """The wind is steady, and the same at every height.

    Neither a UAV's airspeed nor its ground speed passes `fleet.speed_mps`, so legs into or across the wind are slower,
    and a mission sets each leg's speed. A wind that leaves under 2 m/s of headway is refused.
    """

    speed_mps: Number = key(0.0, "The wind blows at this speed, in m/s.", ge=0, le=100)
    from_deg: Number = key(0.0, "The wind comes from this bearing in degrees, so 270 is a west wind.", ge=0, le=360)


class Backhaul(Table):
    """These keys say how cells reach the outside; see [backhaul](network.md#backhaul).

    Without `range_m`, `capacity_bps` limits each UAV's own link.
    """

    range_m: Number | None = key(
        None, "Nodes in sight of each other link within this many metres. If unset, backhaul is free.", ge=1, le=1e7
    )
    gateways: Literal["all", "base", "stations"] = key("all", "These nodes have a line to the outside world.")
    capacity_bps: Number | None = key(
        None, "With `radio.shared`, each link carries at most this many bit/s, for all the cells behind it.", ge=100
    )
    base_height_m: Number = key(3.0, "The base's antenna is this many metres above the ground.", ge=0, le=1e3)


class FixedUav(Table):
    """A fixed UAV has a hover position that is given, not planned.

    A new post of a later plan has the lowest power of the given UAVs.
    """

    id: Id = key(..., "This name identifies the UAV.")
    x_m: Metres = key(..., "The UAV hovers this many metres east of the origin.")
    y_m: Metres = key(..., "The UAV hovers this many metres north of the origin.")
    z_m: Number = key(..., "The UAV hovers this many metres above the ground.", ge=5, le=1e4)
    power_w: Watts | None = key(None, "It and its reliefs send with this many watts, in place of `radio.uav_power_w`.")


def usual_accuracy_m(environment: str) -> int:
    """Return a horizontal RMSE to find people by. In a town, late paths make 20 m take three or four times the UAVs."""
    return 20 if environment == "suburban" else 50


class Planner(Table):
    """These keys say how hover positions are chosen."""

    method: Literal["ilp", "df", "comm-first", "spiral", "strip"] = key("ilp", "This method finds the first cover.")
    regions: Literal["exact", "paper"] = key("exact", "The regions are exact, or are the paper's ellipses and circles.")
    anchors: Literal["one-uav", "all"] = key(
        "one-uav", "A fix holds one UAV, or every anchor heard. `also_in`, `survive` and `served_share` imply `all`."
    )
    accuracy: Literal["crlb", "predicted"] | None = key(
        None,
        '[Promises of accuracy](planner.md#predictions-and-promises) rest on "crlb" or on "predicted". '
        "If unset, they are predicted with multipath, RMa, UMa, a Rician K or an assumed height.",
    )
    served_share: Number | None = key(
        None,
        "The plan serves [this share of the people](planner.md#a-share-of-the-people) on average. "
        "If it is unset, or with `also_in` or `survive`, each user is promised their needs.",
        gt=0,
        le=0.999,
    )
    grid_m: Number | None = key(
        None, "Candidates are this many metres apart. If unset, it is 10, or more past 50,000 of them.", ge=0.01, le=1e6
    )
    effort: Number = key(1.0, "This factor multiplies the work after which each search stops.", gt=0, le=1000)
    time_limit_s: Number | None = key(
        None, "The search is aborted after this many seconds. The plan then depends on the machine.", gt=0, le=1e6
    )
    air_rate: Literal["mean", "outage"] = key(
        "mean", "Air links are planned at their mean gain, as in the paper, or at the outage tolerance."
    )
    restarts: Count = key(20, "DF keeps the best of this many runs. 1 is the plain greedy algorithm.", ge=1, le=100_000)
    prefer_margin: bool = key(True, "If true, UAVs stay far from the regions' edges where that costs no UAV.")
    also_in: tuple[dict[str, Any], ...] = key(
        (),
        "Promises must also hold in [these worlds](stress.md#plans-that-hold), which take the keys of `[actual]`.",
        max_length=20,
    )
    survive: Count = key(0, "With 1, promises must hold at the moment when any one UAV or mast is lost.", ge=0, le=1)
    fixed_uavs: tuple[FixedUav, ...] | None = key(None, "These UAVs are the first plan. `--plan` sets them.")

    @model_validator(mode="before")
    @classmethod
    def _every_anchor_where_one_may_fail(cls, data: Any) -> Any:
        is_guarded = isinstance(data, dict) and any(map(data.get, ("survive", "also_in", "served_share")))
        return data | {"anchors": "all"} if is_guarded else data


class ControllerSettings(Table):
    """These keys say how the simulation reacts to events."""

    replan: bool = key(True, "If false, the first plan is kept whatever happens.")
    detection_delay_s: Number = key(5.0, "The controller notices a change after this many seconds.", ge=0, le=1e6)
    planning_delay_s: Number = key(10.0, "A new plan takes effect this many seconds after that.", ge=0, le=1e6)
    report_period_s: Number = key(20.0, "A moving user's reports are this many seconds apart.", ge=1, le=1e6)
    hold_s: Number = key(60.0, "Plans are at least this many seconds apart, unless a mast or UAV fails.", ge=0, le=1e6)
