"""`profile = "field"` changes defaults only."""

import pytest

import ilacsim
from analysis.validation.headlines.world import world_text
from scenarios.loading.load import scenario_toml
from scenarios.schema.defaults import defaults_of
from tests.support import case


def test_the_profile_is_its_table_and_nothing_else():
    spelt_out = case(
        **{f"{default.table}__{default.name}": default.value for default in defaults_of("field", "nb-iot")}
    )
    assert case(profile="field").as_keys() == spelt_out.as_keys() | {"profile": "field"}
    radio = case(profile="field").radio
    assert (radio.ground_model, radio.multipath, radio.rician_k_db, radio.rate_model) == ("rma", "EPA", 15, "nb-iot")


def test_any_key_wins_and_is_still_there_after_saving(tmp_path):
    scenario = case(profile="field", radio__multipath="none", fleet__battery_wh=False, planner__anchors="one-uav")
    (saved := tmp_path / "saved.toml").write_text(scenario_toml(scenario), encoding="utf-8")
    for loaded in (scenario, ilacsim.load_scenario(saved), ilacsim.load_scenario(scenario, {"seed": 2})):
        assert (loaded.radio.multipath, loaded.fleet.battery_wh, loaded.planner.anchors) == ("none", None, "one-uav")
        assert loaded.radio.ground_model == "rma"


def test_a_loaded_scenario_can_change_its_profile():
    field = ilacsim.load_scenario(case(radio__user_power_w=0.1), {"profile": "field"})
    assert (field.radio.ground_model, field.radio.user_power_w) == ("rma", 0.1)
    assert ilacsim.load_scenario(field, {"profile": "paper"}) == case(radio__user_power_w=0.1)


def test_a_steady_channel_drops_the_profiles_scatter_but_not_the_users_own():
    assert case(profile="field", radio__fading=False).radio.multipath == "none"
    with pytest.raises(ilacsim.InputError, match=r"radio\.fading"):
        case(profile="field", radio__fading=False, radio__rician_k_db=9)


def test_the_world_is_told_from_the_values():
    assert world_text(case()).startswith("The paper's ideal world: NB-IoT, flat ground, no shadowing, no multipath")
    assert "Unlike" not in world_text(case(profile="field"))
    changed = world_text(case(profile="field", radio__rate_model="shannon"))
    assert "Shannon rates" in changed and changed.endswith("Unlike the profile: rate_model = shannon.")
