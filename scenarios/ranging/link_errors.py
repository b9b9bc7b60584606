"""This module chooses the link trials that belong to a scenario's technology."""

from typing import NamedTuple

from scenarios.radio.fading import Fading, air_fading, ground_fading
from scenarios.ranging.first_path_trials import first_path_errors
from scenarios.ranging.peak_trials import peak_errors
from scenarios.ranging.trials import RangeErrors
from scenarios.signal.layout import SignalLayout


def searches_among_paths(layout: SignalLayout) -> bool:
    """Return whether a first-path receiver has more than one path to deal with."""
    return layout.is_wide and layout.radio.multipath != "none"


class LinkErrors(NamedTuple):
    """This holds the errors that multipath gives a time of arrival, for each kind of link."""

    ground: RangeErrors
    air_in_los: RangeErrors
    air_in_nlos: RangeErrors

    @classmethod
    def of(cls, layout: SignalLayout) -> "LinkErrors":
        """Return the errors under a scenario's radio and positioning settings."""

        def errors(fading: Fading) -> RangeErrors:
            return first_path_errors(layout, fading) if searches_among_paths(layout) else peak_errors(layout, fading)

        radio = layout.radio
        in_los, in_nlos = air_fading(radio, has_direct_path=True), air_fading(radio, has_direct_path=False)
        return cls(errors(ground_fading(radio)), errors(in_los), errors(in_nlos))
