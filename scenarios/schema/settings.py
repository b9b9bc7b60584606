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
        "nb-iot",
        "The radio: sensors' or phones'. It sets [other defaults](#the-technologies).",
    )
    carrier_hz: Number = key(2.1e9, "Carrier frequency.", ge=1e7, le=1e11)
    channel_hz: Number = key(200e3, "Width of a cell's channel, guard bands included.", ge=1e3, le=1e9)
    subcarrier_spacing_hz: Number = key(15e3, "15e3; in NR also 30e3 or 60e3.", ge=1e3, le=1e6)
    bandwidth_hz: Number = key(180e3, "Uplink bandwidth of one user's carrier.", ge=1e3, le=1e9)
    uplink_share: Number = key(1.0, "The share of the time that a TDD carrier gives to the uplink.", ge=0.01, le=1)
    noise_dbm_per_hz: Number = key(-174.0, "Noise density, noise figure included.", ge=-200, le=-100)
    station_power_w: Watts = key(1.0, "Power of a station, spread over its channel.")
    uav_power_w: Watts = key(1.0, "Power of a UAV, spread over its channel.")
    user_power_w: Watts = key(0.01, "Uplink power of a user.")
    air_exponent: Number = key(2.0, "Path-loss exponent α of air links.", ge=1.5, le=6)
    ground_exponent: Number = key(2.2, "Path-loss exponent β of the paper's ground links.", ge=1.5, le=6)
    ground_model: Literal["paper", "rma", "uma"] = key(
        "paper", "Ground links: the paper's power law, or TR 38.901's rural or urban macro cell with its shadowing."
    )
    air_model: Literal["paper", "places"] = key(
        "paper", "Air links: the paper's, or with a line of sight and a late first path that belong to each place."
    )
    rate_model: Literal["shannon", "lte", "nb-iot"] = key(
        "shannon", "The uplink's [rate law](model.md#rates): Shannon's bound, or what a phone or a sensor sustains."
    )
    outage_tolerance: Number = key(0.1, "Share of time ε that a link may fall short.", ge=1e-6, le=0.9)
    gap_tolerance_s: Number = key(
        60.0, "The longest that a user may go without a service, whatever the average.", gt=0, le=1e9
    )
    environment: Literal["paper", "suburban", "urban", "dense-urban", "high-rise"] = key(
        "paper", "Preset for the next four keys: the paper's values or one of Al-Hourani's."
    )
    los_a: Number | None = key(None, "Sigmoid parameter e1 of the LoS probability.", gt=0, le=90)
    los_b: Number | None = key(None, "Sigmoid parameter e2, per degree.", gt=0, le=5)
    los_attenuation: Number | None = key(None, "Power factor of an air link in LoS.", ge=1e-9, le=1)
    nlos_attenuation: Number | None = key(None, "Power factor κ of an air link in NLoS.", ge=1e-9, le=1)
    air_shadowing_db: Number = key(
        0.0, "How much an air link above 20° varies from place to place, as a standard deviation.", ge=0, le=20
    )
    nlos_variance_s2: Number = key(4e-17, "Variance of the NLoS delay on the paper's ground links.", ge=0, le=1e-11)
    fading: bool = key(True, "False gives a steady channel: every link stays at its mean gain.")
    doppler_hz: Number = key(0.5, "Largest Doppler shift of the fading.", ge=0, le=500)
    los_correlation_s: Number = key(3.0, "Correlation time of the LoS state of the paper's air links.", ge=0.01, le=1e6)
    multipath: Literal["none", "EPA", "EVA", "ETU", "TDL-A", "TDL-B", "TDL-C", "custom"] = key(
        "none", "Delay profile of ground links, and with a K of air links."
    )
    delay_spread_s: Number | None = key(
        None, "RMS delay spread of a TDL profile. Unset: 37, 105 or 307 ns, by `environment`.", ge=1e-9, le=1e-6
    )
    multipath_taps: tuple[Tap, ...] | None = key(
        None, "The `custom` profile: each tap as [delay in seconds, power in dB], from delay 0.", max_length=48
    )
    rician_k_db: Unsettable = key(
        None, "Of an air link in LoS: its direct path over its scattered power. Unset: one steady path.", ge=-20, le=60
    )
    frequency_offset_hz: Number = key(0.0, "Residual frequency offset of the receivers.", ge=-500, le=500)
    station_clock_error_s: Number = key(0.0, "Standard deviation of a station's clock, which wanders.", ge=0, le=1e-6)
    station_clock_offset_s: Number = key(0.0, "That of an offset which each station keeps throughout.", ge=0, le=1e-6)
    lasting_multipath_share: Number = key(
        0.0,
        "Of the positioning signal's scattered power: what [stays](model.md#errors-that-last) while a user stands.",
        ge=0,
        le=1,
    )
    lasting_clock_share: Number = key(0.0, "Of a station's wandering clock variance: what stays as long.", ge=0, le=1)
    lasting_s: Number = key(120.0, "Correlation time of these two.", ge=1, le=1e6)
    shared: bool = key(
        False, "[Share each cell's time](network.md#shared-cells) among those who send. False: everyone has a carrier."
    )
    channels: Count = key(1, "With `shared`: the channels over which the cells are spread.", ge=1, le=10_000)
    session_s: Number = key(30.0, "With `shared`: mean length of a session.", ge=1, le=1e7)
    idle_s: Number = key(0.0, "Mean pause between a person's sessions. 0: they always send.", ge=0, le=1e7)
    uav_connections: UnsettableCount = key(
        None, "With `shared`: the people whom a UAV's cell [connects](network.md#connections) at once.", ge=1, le=10**7
    )
    station_connections: UnsettableCount = key(None, "The same for a station.", ge=1, le=10**7)
    release_s: Number = key(0.0, "A connection is released after it has been idle for so long.", ge=0, le=1e6)
    position_period_s: Number = key(600.0, "With `shared`: time between a person's position reports.", ge=1, le=1e7)
    uav_noise_db: Number = key(
        0.0, "With `shared`: how much higher a UAV's noise figure is than a mast's.", ge=0, le=60
    )
    user_antennas: Count = key(1, "With `shared`: the antennas with which a device hears the downlink.", ge=1, le=8)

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
    def _a_channel_of_the_technology(self) -> Self:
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
        return self

    @model_validator(mode="after")
    def _taps_go_with_custom(self) -> Self:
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
        1.28, "Time between fixes: a period of the signal, such as 0.16 or 1.28 s, or a multiple of one.", gt=0, le=1e5
    )
    subframes: Count = key(
        160,
        "Length of an occasion. NB-IoT: 10, 20, 40, ... 1280; in TDD only, 2560. LTE: 1, 2, 4, 6, 10, 20, ... 160. "
        "NR: 1, 2, 4, 6, 8, 16 or 32 repetitions, one a slot.",
    )
    prs_blocks: Count | None = key(None, "Resource blocks of the PRS. Unset: as many as the channel holds.", ge=1)
    comb: Literal[2, 4, 6, 12] = key(6, "An anchor takes one subcarrier in so many.")
    prs_symbols: Literal[2, 4, 6, 12] = key(12, "Symbols of the PRS in a slot: a multiple of the comb.")
    fidelity: Literal["subframes", "samples", "statistical"] = key("subframes", "How ToAs are produced.")
    interference: bool = key(False, "Let anchors on the same shift and muting slot interfere.")
    mode: Literal["standalone", "guard-band", "in-band"] = key("standalone", "NB-IoT operation mode.")
    sequence_type: Literal[1, 2] = key(
        1, "NPRS Type 1, as in the paper, or Type 2, which a real device needs unless the mode is in-band."
    )
    bitmap: Annotated[Text, Field(pattern=r"^(|[01]{10}|[01]{40})$")] = key(
        "1111111111", 'Part A bitmap of 10 or 40 bits, or "" for Part B alone.'
    )
    offset_eighths: Count = key(0, "Part B offset α, in eighths of the NPRS period.", ge=0, le=7)
    anchor_carrier: bool = key(False, "Skip the subframes of NPBCH, NPSS, NSSS and SIB1-NB.")
    pbch_ports: Literal[1, 2, 4] = key(2, "Antenna ports of the LTE cell's PBCH; for NB-IoT, in-band only.")
    sequence_info: Count = key(125, "In-band: nprsSequenceInfo, the host's resource block.", ge=0, le=174)
    muting_a: Muting = key("", "Muting within an occasion, 1 for sent: a bit a frame (Part A), or in NR a repetition.")
    muting_b: Muting = key("", "Muting of whole occasions (Part B), 1 for sent: a bit a period; cut to 10.24 s.")
    muting_slots: Literal[1, 2, 4, 8, 16] = key(
        4, "With interference: the most muting slots that the colouring may use."
    )
    coherent_subframes: Count | None = key(
        None, "Longest coherent sum. Unset: as Doppler and frequency offset allow.", ge=1, le=2560
    )
    false_alarm: Number = key(1e-6, "Chance that noise passes the detection threshold. 1 turns it off.", ge=1e-15, le=1)
    search_window_s: Number = key(
        5e-6, "Search on each side of the expected ToA, beyond the prior's own error.", ge=2e-6, le=3e-5
    )
    quantise_rstd: bool = key(False, "Report RSTDs in the steps of TS 36.133 or TS 38.133.")
    rstd_step_tc: Number = key(64.0, "That step, in Tc of 0.51 ns. LTE: 64 or 32. NR: a power of 2 up to 32.", gt=0)
    max_anchors: Count = key(24, "The most anchors in one fix; the strongest are taken.", ge=4, le=72)
    prior_error_m: Number = key(30.0, "Error of the coarse prior, on each horizontal axis.", ge=0.01, le=1e5)
    assumed_height_m: Height = key(1.5, "The height above the ground at which the estimator expects a user.")
    assumed_height_error_m: Unsettable = key(
        None, "How far off that may be, as a standard deviation. Unset: the height is left free.", ge=0.001, le=1e4
    )
    track: bool = key(False, "Also follow each user with the tracker. Users' verdicts stay on single fixes.")
    height_limits_m: Span | None = key(
        None, "Heights at which a root is plausible. Unset: 0 to 30 m, or to 10 m over the highest user."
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

    - A *battery* is all that one UAV carries, and a *charger* fills one at a steady power.
    - Without accelerations, a UAV reaches any speed at once. With them, it flies as ArduCopter does. It takes off to 10
      m at 2.5 m/s, and lands from there at 0.5 m/s. It flies each leg from rest to rest with a jerk of 1 m/s³, and
      stops for 1 s at each corner so as not to cut it. For instant legs in the field, set both accelerations to `false`
      and `start_error_s` to 0. An export always has accelerations, a cruise floor and at least 3 s of start error.
    - The power is that of Zeng, Xu and Zhang's rotary-wing model plus the work of climbing, scaled to `hover_w`, plus
      `payload_w`. A post is within reach if a battery lasts there for a minute, or with accelerations for three.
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
        (100.0,), "Heights at which UAVs may hover.", min_length=1, max_length=50
    )
    ceiling_m: Number = key(
        120.0, "The greatest height above the ground that is allowed. Missions that pass it are refused.", ge=20, le=1e4
    )
    cruise_floor_m: Number = key(
        0.0, "Routes cross at least this high above the ground, to clear trees, masts and buildings.", ge=0, le=1e4
    )
    size: Count | None = key(None, "Number of UAVs, spares included. Unset: unlimited.", ge=0, le=100_000)
    base_m: tuple[Metres, ...] | None = key(
        None, "The base as [x, y]. Unset: the centre of the area.", min_length=2, max_length=3
    )
    base_deg: tuple[Latitude, Longitude] | None = key(None, "The base as [latitude, longitude].")
    battery_wh: Unsettable = key(None, "Energy of a full battery. Unset: unlimited.", ge=0.1, le=1e7)
    battery_v: Number = key(
        14.8, "Its nominal voltage, from which ArduCopter's thresholds follow in mAh.", ge=3, le=1e3
    )
    reserve: Number = key(0.15, "Share of the battery that is left on landing.", ge=0, le=0.9)
    swap_s: Unsettable = key(
        None, "Time to swap a landed UAV's battery for a full one. Unset: it waits while its own charges.", ge=1, le=1e5
    )
    batteries: Count | None = key(
        None, "Batteries to swap among, those in the UAVs included. Unset: as many as it takes.", ge=1, le=100_000
    )
    chargers: Count | None = key(None, "Chargers at the base. Unset: unlimited.", ge=0, le=100_000)
    charger_w: Number = key(400.0, "Power of one charger.", ge=1, le=1e6)
    tether_m: Unsettable = key(
        None, "With it, each UAV rises from a vehicle on [a tether](flight.md#tethered-uavs) this long.", ge=10, le=1e4
    )
    pads: Count = key(1, "Launches that can be prepared at once.", ge=1, le=10_000)
    launch_s: Number = key(5.0, "Time for which a launch holds its pad.", ge=0, le=3600)
    speed_mps: Number = key(
        18.0,
        "Cruise speed, and the limit through the air and over the ground; 18 takes the least energy a metre.",
        ge=0.5,
        le=100,
    )
    design_wind_mps: Number = key(
        0.0, "Reach, turning home and the fleet's size [hold in this wind](flight.md#wind), from any side.", ge=0, le=18
    )
    climb_mps: Number = key(5.0, "Speed of climb and descent.", ge=0.1, le=50)
    acceleration_mps2: Unsettable = key(
        None, "Level acceleration. With it, UAVs [fly as an autopilot does](flight.md). Unset: instant.", ge=0.1, le=50
    )
    vertical_acceleration_mps2: Unsettable = key(None, "The same in climb and descent. Unset: instant.", ge=0.1, le=50)
    start_error_s: Number = key(0.0, "How early or late a pilot may start a mission.", ge=0, le=120)
    hover_w: Unsettable = key(
        None,
        "Power of hovering in still air, with the payload's weight. Unset: 168 W, a 2 kg quadcopter.",
        ge=1,
        le=1e6,
    )
    payload_w: Number = key(0.0, "What the radio draws from the battery, throughout a flight.", ge=0, le=1e6)
    separation_m: Number = key(
        8.0, "No two UAVs in the air come closer. Also the spacing of parking spots and layers.", ge=0.5, le=100
    )
    hover_jitter_m: Number = key(0.5, "Standard deviation of the hover position, per axis.", ge=0, le=50)
    jitter_correlation_s: Number = key(4.0, "Correlation time of the jitter.", ge=0.01, le=1e6)
    position_error_m: Number = key(0.0, "Error of a UAV's reported position, per axis.", ge=0, le=100)
    clock_error_s: Number = key(0.0, "Standard deviation of a UAV's clock.", ge=0, le=1e-6)
    error_correlation_s: Number = key(
        8.0, "Correlation time of position errors and of all anchors' clocks.", ge=0.01, le=1e6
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
    def _room_to_cruise(self) -> Self:
        if self.cruise_floor_m > self.ceiling_m - LEAST_BAND_M:
            raise ValueError(
                f"cruise_floor_m is {self.cruise_floor_m:g}, and must be {LEAST_BAND_M:g} m or more under ceiling_m, "
                f"which is {self.ceiling_m:g}; lower the one, or raise the other"
            )
        return self

    @model_validator(mode="after")
    def _on_its_tether(self) -> Self:
        """A tether brings power. All posts have one height, so that none lies on another's tether."""
        if self.tether_m is None:
            return self
        return self.model_copy(update={"battery_wh": None, "altitudes_m": (min(max(self.altitudes_m), self.tether_m),)})

    @model_validator(mode="after")
    def _batteries_to_swap(self) -> Self:
        if self.batteries and self.battery_wh and not self.swap_s:
            raise ValueError("batteries counts those that are swapped; give swap_s too, or remove it")
        return self

    @model_validator(mode="after")
    def _one_base(self) -> Self:
        if self.base_m and self.base_deg:
            raise ValueError("give base_m or base_deg, not both")
        if self.base_m and any(self.base_m[2:]):
            raise ValueError("base_m lies on the ground; give [x, y]")
        return self


class Wind(Table):
    """The wind is steady, and the same at every height.

    Neither a UAV's airspeed nor its ground speed passes `fleet.speed_mps`, so legs into or across the wind are slower.
    A wind that leaves under 2 m/s of headway is refused.
    """

    speed_mps: Number = key(0.0, "Its speed.", ge=0, le=100)
    from_deg: Number = key(0.0, "Where it comes from, clockwise from north: 270 is a west wind.", ge=0, le=360)


class Backhaul(Table):
    """These keys say how cells reach the outside; see [backhaul](network.md#backhaul)."""

    range_m: Number | None = key(
        None, "Two nodes are linked within this range, if they see each other. Unset: backhaul is free.", ge=1, le=1e7
    )
    gateways: Literal["all", "base", "stations"] = key("all", "Who has a line to the outside.")
    capacity_bps: Number | None = key(
        None, "Of each link, for all behind it; without a range, of each UAV's own. It needs `radio.shared`.", ge=100
    )
    base_height_m: Number = key(3.0, "Height of the base's antenna above the ground.", ge=0, le=1e3)


class FixedUav(Table):
    """A fixed UAV has a hover position that is given, not planned."""

    id: Id = key(..., "Name of the UAV.")
    x_m: Metres = key(..., "East.")
    y_m: Metres = key(..., "North.")
    z_m: Number = key(..., "Height above the ground.", ge=5, le=1e4)
    power_w: Watts | None = key(None, "Its power, and that of each UAV that relieves it. Unset: `radio.uav_power_w`.")


def usual_accuracy_m(environment: str) -> int:
    """Return a horizontal RMSE to find people by. In a town, late paths make 20 m take three or four times the UAVs."""
    return 20 if environment == "suburban" else 50


class Planner(Table):
    """These keys say how hover positions are chosen."""

    method: Literal["ilp", "df", "comm-first", "spiral", "strip"] = key("ilp", "Hitting-set method.")
    regions: Literal["exact", "paper"] = key("exact", "Exact regions, or the paper's ellipses and circles.")
    anchors: Literal["one-uav", "all"] = key(
        "one-uav", "One UAV in each fix, or every anchor heard. `also_in`, `survive` and a share take all."
    )
    accuracy: Literal["crlb", "predicted"] | None = key(
        None,
        "What [promises of accuracy](planner.md#predictions-and-promises) rest on. "
        'Unset: "predicted" with multipath, RMa, UMa, a Rician K or an assumed height, and else "crlb".',
    )
    served_share: Number | None = key(
        None,
        "Plan for [this share of the people](planner.md#a-share-of-the-people) on average. "
        "Unset, and with `also_in` or `survive`: each user is promised their needs.",
        gt=0,
        le=0.999,
    )
    grid_m: Number | None = key(
        None, "Spacing of candidates. Unset: 10 m, coarser past 50,000 candidates.", ge=0.01, le=1e6
    )
    effort: Number = key(1.0, "Multiplies the work after which each search stops.", gt=0, le=1000)
    time_limit_s: Number | None = key(
        None, "Aborts the search after this long. The plan then depends on the machine, and says so.", gt=0, le=1e6
    )
    air_rate: Literal["mean", "outage"] = key(
        "mean", "Plan air links at their mean gain, as the paper does, or at the outage tolerance."
    )
    restarts: Count = key(20, "Randomised runs of DF. 1 is plain greedy.", ge=1, le=100_000)
    prefer_margin: bool = key(True, "Among equally small plans, stay far from the regions' edges.")
    also_in: tuple[dict[str, Any], ...] = key(
        (),
        "[Other worlds](stress.md#plans-that-hold) in which promises must hold too; each as `[actual]`.",
        max_length=20,
    )
    survive: Count = key(0, "1: promises must hold at the moment when any one UAV or mast is lost.", ge=0, le=1)
    fixed_uavs: tuple[FixedUav, ...] | None = key(None, "Fly this first plan. `--plan` sets it.")

    @model_validator(mode="before")
    @classmethod
    def _every_anchor_where_one_may_fail(cls, data: Any) -> Any:
        is_guarded = isinstance(data, dict) and any(map(data.get, ("survive", "also_in", "served_share")))
        return data | {"anchors": "all"} if is_guarded else data


class ControllerSettings(Table):
    """These keys say how the simulation reacts to events."""

    replan: bool = key(True, "False keeps the first plan whatever happens.")
    detection_delay_s: Number = key(5.0, "Time until a change is noticed.", ge=0, le=1e6)
    planning_delay_s: Number = key(10.0, "Time until the new plan takes effect.", ge=0, le=1e6)
    report_period_s: Number = key(20.0, "Time between a moving user's reports.", ge=1, le=1e6)
    hold_s: Number = key(60.0, "Least time between plans, unless a station or UAV fails.", ge=0, le=1e6)
