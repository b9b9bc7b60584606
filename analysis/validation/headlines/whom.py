"""Those who ask for something are counted as users, or as people where several are at one place."""

from collections.abc import Collection
from typing import NamedTuple

from analysis.validation.headlines.wording import counted, duration_text
from planner.plan import Plan
from scenarios.radio.sharing import activity, traffic_of
from scenarios.schema.places import User
from scenarios.schema.scenario import Scenario


class Count(NamedTuple):
    """A count has some users, and the people whom they stand for."""

    users: int
    people: int


def _people_text(people: int) -> str:
    return f"{people:,} {'person' if people == 1 else 'people'}"


def asks_for_anything(user: User) -> bool:
    """Tell whether a user asks for a rate, for an accuracy, or that messages get out."""
    return bool(user.needs_accuracy or user.rate_bps or user.sends_messages)


class Crowd:
    """A crowd is the users of a scenario who ask for something. A service area's test places are not among them."""

    def __init__(self, scenario: Scenario, among: Collection[str] | None = None) -> None:
        self._scenario = scenario
        gone = scenario.never_present()
        self._users = [user for user in scenario.users if user.id not in gone and (among is None or user.id in among)]
        self._asking = [user for user in self._users if asks_for_anything(user)]
        self._people = {user.id: user.people for user in self._asking if not user.service_area}
        self.anyone_asks = bool(self._asking)
        self.everyone = self.count(self._people)
        self.counts_people = any(people != 1 for people in self._people.values())
        self.unit = "place" if self.counts_people or scenario.service_areas else "user"

    def count(self, ids: Collection[str]) -> Count:
        """Count those of these users who are in the crowd."""
        people = [self._people[name] for name in ids if name in self._people]
        return Count(len(people), sum(people))

    def less_those_who_ask_nothing(self, served: Count, plan: Plan) -> Count:
        """Take off the users who ask for nothing, whom the planner counts as served."""
        planned = {user.id for user in plan.users}
        idle = [
            user.people
            for user in self._users
            if user.id in planned and not (asks_for_anything(user) or user.service_area)
        ]
        return Count(max(served.users - len(idle), 0), max(served.people - sum(idle), 0))

    def some(self, count: Count) -> str:
        """Word a count as `6 users`, `48 people at 6 places`, or `nobody`."""
        if not count.users:
            return "nobody"
        if self.counts_people:
            return f"{_people_text(count.people)} at {counted(count.users, 'place')}"
        return counted(count.users, "user")

    def out_of_all(self, count: Count) -> str:
        """Word a count as `all 40 users`, `6 of the 40 users`, or `48 of the 317 people, at 6 of the 40 places`."""
        users, people = self.everyone
        if count.users == users:
            return f"{'all' if max(users, people) > 1 else 'the'} {self.some(count)}"
        if self.counts_people:
            return (
                f"{count.people:,} of the {_people_text(people)}, at {count.users:,} of the {counted(users, 'place')}"
            )
        return f"{count.users:,} of the {counted(users, 'user')}"

    def _sending(self) -> str:
        """Say how much each can send where people take turns, as a crowd is served only as far as that is modest."""
        in_sessions = [user for user in self._asking if user.rate_bps]
        least = activity(traffic_of(self._scenario, in_sessions)).min(initial=1)
        if not self._scenario.radio.shared or least == 1:
            return "their data gets through"
        return f"each can call or send data for {duration_text(3600 * least)} an hour"

    def _closely(self) -> str:
        errors_m = [user.horizontal_rmse_m or 0.0 for user in self._asking if user.needs_accuracy]
        least_m, most_m = min(errors_m), max(errors_m)
        if not least_m:
            return "as closely as asked"
        span = f"{least_m:g} to {most_m:g}" if most_m > least_m else f"{least_m:g}"
        return f"to within about {span} m"

    def what_served_means(self) -> str:
        """Say in one sentence what it means to be served."""
        sends = any(user.rate_bps or user.sends_messages for user in self._asking)
        if not any(user.needs_accuracy for user in self._asking):
            return f"Served means that {self._sending()}; locating people was not asked for."
        sending = f"{self._sending()}, and that " if sends else ""
        return f"Served means that {sending}they can be located {self._closely()}."
