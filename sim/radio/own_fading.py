"""This module asks a user's own `fading` for the gains of links, in place of our small-scale channel."""

from dataclasses import dataclass

import numpy as np

from ilacsim.scenarios.arrays import Complexes, Floats, Ints, Words
from ilacsim.scenarios.hooks import Hook


@dataclass(frozen=True)
class OwnFading:
    """The function is asked about one anchor at one moment, and always about all of the scenario's users.

    Its generator is seeded by that anchor and moment. So a link has one gain for data and for ranging, whatever else
    is computed with it, and runs that differ in their UAVs share their fades.
    """

    hook: Hook
    times_s: Floats
    everyone_m: Floats
    """These are the positions of all the scenario's users, shape (3, times, users)."""
    everyones_keys: Words
    users: Ints
    """A scene's users have these numbers among everyone."""
    anchor_m: Floats
    anchor_keys: Words
    taps: int

    def gains(self, anchor: Ints, user: Ints) -> Complexes:
        """Return the complex gains of a scene's links, shape (taps, times, links)."""
        order = np.argsort(self.everyones_keys)  # So the order in which users are listed changes nothing.
        row = np.argsort(order)[self.users[user]]
        gains = np.zeros((self.taps, len(self.times_s), len(anchor)), np.complex64)
        for number in np.unique(anchor).tolist():
            links = np.flatnonzero(anchor == number)
            for moment, time_s in enumerate(self.times_s.round(6).tolist()):
                rng = np.random.default_rng([int(self.anchor_keys[number]), round(time_s * 1e6)])
                anchor_m = np.tile(self.anchor_m[:, moment, number], (len(order), 1))
                result = self.hook(np.full(len(order), time_s), self.everyone_m[:, moment].T[order], anchor_m, rng)
                taps = self._checked(result)[row[links]].T
                gains[: len(taps), moment, links] = taps
        return gains

    def _checked(self, result: object) -> Complexes:
        links = len(self.everyones_keys)
        wanted = f"each link's complex gain, shape ({links},), or ({links}, {self.taps}) for radio.multipath's taps"
        gains = self.hook.numbers(result, wanted, complex)
        if gains.shape not in ((links,), (links, self.taps)):
            raise self.hook.refusal(f"returned shape {gains.shape}", f"Return {wanted}.")
        if not (np.abs(gains) < 1e6).all():
            raise self.hook.refusal("returned a gain that is not finite, or is over 120 dB", f"Return {wanted}.")
        return np.reshape(gains, (links, -1))
