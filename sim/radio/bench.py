"""This module shows the signal chain of a run on one link: what an anchor sends, and what the correlator gives."""

from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from ilacsim.scenarios.arrays import Complexes, Floats
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.loading.load import ScenarioLike, load_scenario
from ilacsim.scenarios.model.ranging.search import search_window_s
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.radio.association import signal_id_of
from ilacsim.sim.radio.measuring import receiver_for, trial_arrivals
from ilacsim.sim.signal import samples
from ilacsim.sim.signal.pattern import pattern_of

_LAGS_PER_CELL, _FEWEST_LAGS = 16, 16_384
"""The correlation is interpolated to so many lags in one over the bandwidth, and in a symbol."""


@dataclass(frozen=True)
class Waveform:
    """A waveform is one anchor's positioning signal in one occasion, at baseband.

    Attributes
    ----------
    samples : ndarray of complex, shape (samples,)
        The OFDM signal with its cyclic prefixes. Each resource element is a tone of amplitude 1.
    sample_rate_hz : float
    grid : ndarray of complex, shape (subframes, 14, subcarriers)
        The resource grid from the lowest subcarrier up: QPSK where the anchor sends, and 0 elsewhere.
    subcarrier_hz : ndarray, shape (subcarriers,)
        Each subcarrier's offset from the carrier, in hertz.
    signal_id : int
        The NPRS or PRS ID, which seeds the sequence and sets the comb's shift.
    """

    samples: Complexes
    sample_rate_hz: float
    grid: Complexes
    subcarrier_hz: Floats
    signal_id: int


@dataclass(frozen=True)
class Correlation:
    """A correlation is what the receiver makes of one link in one occasion.

    Attributes
    ----------
    lag_s, power : ndarray, shape (lags,)
        The correlator's output over the search window. The power is summed over the coherent blocks, and scaled so
        that noise alone gives 1 on average.
    toa_s, sigma_s : float
        The receiver's time of arrival, and the standard deviation that it states for it, in seconds.
    heard : bool
        Whether the signal passed the detection threshold. Otherwise a run would not use it.
    path_delay_s, path_snr : ndarray, shape (paths,)
        The truth: each path's delay in seconds, and its SNR per resource element in this fade, as a ratio.
    """

    lag_s: Floats
    power: Floats
    toa_s: float
    sigma_s: float
    heard: bool
    path_delay_s: Floats
    path_snr: Floats


def _check(argument: str, value: object, kind: type, low: float, high: float) -> None:
    if not (isinstance(value, kind) and low <= value <= high):  # type: ignore[operator]
        number = "a whole number" if kind is Integral else "a number"
        raise InputError(argument, f"is {value!r}", f"Give {number} from {low:g} to {high:g}.")


def _signal_id(scenario: Scenario, anchor: int) -> int:
    given = scenario.stations[anchor].nprs_id if anchor < len(scenario.stations) else None
    return signal_id_of(scenario.signal, anchor, anchor) if given is None else given


def waveform(scenario: ScenarioLike, anchor: int = 0) -> Waveform:
    """Return the positioning signal that an anchor sends in a run's first occasion, as samples and as a grid.

    Parameters
    ----------
    scenario : Scenario, path, str or mapping
        Its `radio` and `positioning` choose NB-IoT, LTE or NR, and the signal's width and length.
    anchor : int, default 0
        The anchor's number, from 0: the stations in their order, and then the UAVs. With
        `positioning.interference`, a run may give it another shift and muting slot, to suit the layout.

    Returns
    -------
    Waveform

    References
    ----------
    3GPP TS 36.211, 6.10.4 and 10.2.6A; TS 38.211, 7.4.1.7.
    """
    _check("anchor", anchor, Integral, 0, 100_000)
    loaded = load_scenario(scenario)
    layout, signal_id = loaded.signal, _signal_id(loaded, int(anchor))
    grid = samples.resource_grid(pattern_of(layout, signal_id), 0)
    subcarrier_hz = (np.arange(layout.subcarriers) - layout.centre) * layout.spacing_hz
    return Waveform(samples.modulate(layout, grid), layout.fft_size * layout.spacing_hz, grid, subcarrier_hz, signal_id)


def correlate(scenario: ScenarioLike, snr_db: float, delay_s: float, seed: int = 1) -> Correlation:
    """Send the first anchor's waveform through the channel and the receiver, as a run at the "samples" fidelity does.

    Parameters
    ----------
    scenario : Scenario, path, str or mapping
        It chooses the signal. The link fades as a ground link does, by `radio.fading` and `radio.multipath`.
    snr_db : float
        The mean SNR per resource element, before fading.
    delay_s : float
        The first path's arrival after the expected one, in seconds. It must lie within the search window.
    seed : int, default 1
        The seed of the fade and the noise.

    Returns
    -------
    Correlation
    """
    loaded = load_scenario(scenario, {"positioning.fidelity": "samples"}, seed=seed)
    layout = loaded.signal
    window_s = search_window_s(layout)
    _check("snr_db", snr_db, Real, -100, 100)
    _check("delay_s", delay_s, Real, -window_s, window_s)
    arrivals = trial_arrivals(loaded, [snr_db], [_signal_id(loaded, 0)], trials=1)
    arrivals = replace(arrivals, arrival_s=np.full((1, 1), float(delay_s)))
    receiver = receiver_for(arrivals.patterns)
    sums, noise = samples.despread(arrivals, receiver)
    found = receiver.estimate(sums, noise, arrivals.anchor)
    elements, lags = arrivals.patterns[0].block_elements, max(_LAGS_PER_CELL * layout.subcarriers, _FEWEST_LAGS)
    by_block = np.abs(np.fft.ifft(sums[:, elements > 0, 0], lags, axis=0, norm="forward")) ** 2 / elements[elements > 0]
    lag_s, power = np.fft.fftshift([np.fft.fftfreq(lags, layout.spacing_hz), by_block.mean(axis=1)], axes=1)
    return Correlation(
        lag_s=lag_s[np.abs(lag_s) <= window_s],
        power=power[np.abs(lag_s) <= window_s],
        toa_s=found.delay_s.item(),
        sigma_s=np.sqrt(found.variance_s2 + found.multipath_s2).item(),
        heard=found.heard.item(),
        path_delay_s=delay_s + arrivals.tap_delays_s[: len(arrivals.taps)],
        path_snr=(np.abs(arrivals.taps[..., 0, 0]) ** 2).mean(axis=1),
    )
