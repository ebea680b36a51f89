"""Against numbers that the authors' released code gave for the same weights, inputs and noise."""

import pytest

from reproduce.faithful.__main__ import differences, stored

THEIRS = stored()
# With two critics their MOBILE climbs the target critics: see PAPER_MAP.md.
OTHER_BRANCH = "MOREC-MOBILE's update, 2 critics"


@pytest.fixture(scope="module")
def found():
    return differences(THEIRS)


@pytest.mark.parametrize("name", [x for x in THEIRS if not x.startswith(OTHER_BRANCH)])
def test_our_numbers_are_those_of_the_authors_code(found, name):
    assert found[name] < 1e-5


def test_the_comparison_tells_another_actor_loss_apart_and_covers_stops(found):
    assert found[f"{OTHER_BRANCH}: actor"] > 1e-3
    assert set(THEIRS["a filtered step: stop"]) == {0, 1}
