"""What an autopilot's accelerations, and a margin for late starts, cost a fleet."""

from common import run_parts

import ilacsim

INSTANT = {"fleet.acceleration_mps2": False, "fleet.vertical_acceleration_mps2": False, "fleet.start_error_s": 0}


def stories() -> None:
    """the bundled scenarios with the field profile: with instant legs, as they are, and in a west wind of 8 m/s"""
    for name in ("valley", "earthquake", "search-and-rescue"):
        for keys in (INSTANT, {}, {"wind.speed_mps": 8, "wind.from_deg": 270}):
            fleet = ilacsim.simulate(ilacsim.load_scenario(name, keys)).facts["fleet"]
            sizes = f"{fleet['fleet_for_this_run']} UAVs, {fleet['fleet_sustained']} without end"
            print(f"{name} {keys}: {sizes}; deployed in {fleet['deployed_s']:.0f} s", flush=True)


if __name__ == "__main__":
    run_parts(stories)
