"""This module chooses the signal layout that belongs to `radio.technology`."""

from functools import lru_cache

from scenarios.schema.settings import Positioning, Radio
from scenarios.signal.layout import SignalLayout
from scenarios.signal.lte import LteLayout
from scenarios.signal.nb_iot import NbIotLayout
from scenarios.signal.nr import NrLayout

_LAYOUTS: dict[str, type[SignalLayout]] = {"nb-iot": NbIotLayout, "lte": LteLayout, "nr": NrLayout}


@lru_cache(maxsize=64)
def layout_of(radio: Radio, positioning: Positioning) -> SignalLayout:
    """Return the layout of `radio.technology`. Layouts are shared, so that each works out its tables once."""
    return _LAYOUTS[radio.technology](radio, positioning)
