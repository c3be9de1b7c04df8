"""About a minute of the campaign. `make campaign` runs all of it."""

import pytest

from tests.campaign.outcomes import outcome

DRAWS = 200


def test_no_draw_is_wrong_and_few_are_unknown():
    outcomes = {seed: outcome(seed) for seed in range(DRAWS)}
    assert {seed: found for seed, found in outcomes.items() if found[0] in ("wrong", "crash")} == {}
    assert sum(verdict == "unknown" for verdict, _ in outcomes.values()) < 0.02 * DRAWS


@pytest.mark.parametrize("seed", [906, 3084])
def test_a_hard_draw(seed):
    assert outcome(seed)[0] in ("right", "outer bound")


@pytest.mark.parametrize("family", ["formulas", "checks"])
def test_no_drawn_plant_is_wrong(family):
    outcomes = {seed: outcome(seed, family) for seed in range(10, 35)}
    assert {seed: found for seed, found in outcomes.items() if found[0] in ("wrong", "crash")} == {}
    assert sum(verdict == "right" for verdict, _ in outcomes.values()) > 12
