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

    Notes
    -----
    A default occasion has 160 subframes of 28 resource elements on NB-IoT, one subframe of 800 on LTE, and one slot of
    6,528 on NR. LTE's channel may be 1.4 to 20 MHz wide, and NR's 5 to 100 MHz. An anchor spreads its power evenly over
    the channel, so a watt gives each of LTE's resource elements 17 dB less than NB-IoT's, and each of NR's 27 dB less.
    With ``positioning.quantise_rstd``, differences are reported in steps of 9.8 m on NB-IoT, of 9.8 or 4.9 m on LTE,
    and of 2.4 mm to 4.9 m on NR, where the default is 0.6 m.

    Anchors are kept apart by six frequency shifts, or in NR by the comb, and by muting slots. NB-IoT has four slots,
    each of which is every fourth frame of the occasion. LTE and NR have 16, each with a subframe or slot offset of its
    own. The colouring is redone whenever the anchors change. Anchors that share a shift and a slot interfere, whether
    or not they are measured.

    We read the standards as follows.

    - NB-IoT's default is standalone on a non-anchor carrier, with a Part A bitmap of ones and a Part B occasion. It is
      sampled at 1.92 Msps.
    - The standard lets a receiver assume one channel only over a bitmap's length. The paper's ψ assumes more, and so
      does our default. ``coherent_subframes = 10`` is the strict reading.
    - On an anchor carrier, SIB1-NB takes subframe 4 of even frames in all cells, which is its densest schedule. In-band
      NPRS has no host signal round it.
    - As in TS 37.355, 6.5.1.2, a Part A muting bit covers one frame, muting starts at frame 0, and a Part B string is
      cut to 10.24 s. The longest FDD period is 1.28 s, so ``period_s = 2.56`` means every second occasion.
    - A real device ignores Type 1 NPRS on a standalone or guard-band carrier. The paper uses it all the same, and the
      two types differ here only under interference.
    - LTE and NR have only the normal cyclic prefix and one PRS resource for each anchor. NR is limited to FR1, and has
      no resource of a single symbol.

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

    Notes
    -----
    **NB-IoT's receiver** maximises the correlation power, summed over coherent blocks. It searches a window round the
    arrival that the coarse prior predicts, on a clock that is off by up to 1 µs. A block lasts a tenth of a cycle of
    the Doppler shift or the frequency offset, which is the offset that is left after correction. The noise is estimated
    from repeated resource elements. Without multipath, the fit's residual takes its place where that is four times
    larger. A peak under the detection threshold is not heard.

    Under multipath, the network sets each peak's power against the link's mean, which it knows to 1 dB, as a receiver
    knows its RSRP. A table from link trials then gives the delay to take off, and the variance. A collision raises the
    noise, and is not taken for a fade.

    **A phone's receiver** knows the signal and whether to expect echoes at all. It works in four steps.

    1. It finds the strongest path in its window. If that is under the detection threshold, the anchor is not heard.
    2. It looks up to 5.2 µs earlier, under a Blackman taper that keeps sidelobes 58 dB down. The earlier a peak is, the
       more it must stand out.
    3. Round that edge it weighs each possible start of the channel, with filters that null the later paths. The
       estimate is the posterior's mean.
    4. It states the posterior's variance, plus a part for a path that may hide under the noise. That part grows as the
       link gets weaker and its channel longer.

    The variance has three constants, which are fitted to random channels with delay spreads of 30 to 700 ns. It is
    cautious on a weak link with few echoes, and too sure on a weak one with a microsecond of them. The network
    therefore calibrates it by link trials at every 3 dB of SNR: it takes off their mean error, and scales the variance
    to hold 95 % of them. The planner predicts from the same trials. With ``multipath = "none"``, a path that proves to
    be alone gets the maximum-likelihood estimate instead, which reaches the CRLB.

    Colliding anchors raise the receiver's estimate of the noise, and its thresholds with it. So does a strong path,
    because LTE's comb is uneven: on 10 MHz, nothing is trusted that is more than about 35 dB under the whole channel.
    That comb also repeats each path 11.1 µs earlier, so on 1.4 MHz the search looks back only 3.7 µs.

    **The other fidelities** differ from this one in these ways.

    - ``subframes`` feeds the same receivers. On NB-IoT it takes all anchors' symbols to be aligned within the cyclic
      prefix, which holds up to about 700 m of path difference. Only ``samples`` shows the leakage beyond that, and that
      of a frequency offset.
    - On LTE and NR, ``subframes`` adds the leakage between anchors as noise, and leaves out that an echo beyond the
      prefix disturbs its own link. From 10 MHz up it works in the delay domain, with a sinc for each path and
      collisions as white noise. Narrower signals and large frequency offsets are computed by subcarrier, which is
      slower.
    - ``statistical`` draws each ToA round the peak that the multipath would give without noise.

    Every fidelity holds the fading within a subframe. To save draws, a TDL profile's taps are replaced by the fewest
    that have the same correlation over the channel's width, to 60 dB.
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
