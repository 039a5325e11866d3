"""The manual's worked example runs, and `auto` needs no guide to beat its rule of thumb."""

from own_models import example

import mpomdp_agents


def test_the_guide_that_auto_makes_costs_less_than_the_rule_of_thumb():
    maintenance = example("maintenance")
    station, common = maintenance["build"](), {"episodes": 40, "progress": False}
    rule = mpomdp_agents.evaluate(station, maintenance["RuleOfThumb"], **common)
    made = mpomdp_agents.evaluate(station, "auto-guide", prepare=0.5, **common)
    assert made.mean > rule.mean
