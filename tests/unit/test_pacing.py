import pytest

from waystate_gateway.limits import Pacer


def test_only_a_flood_of_refusals_is_slowed_and_only_while_it_lasts():
    pacer = Pacer()
    pauses = [pacer.pause_s("loud", 100) for _ in range(5000)]
    assert max(pauses[:499]) == 0
    assert pauses[999] == pytest.approx(1)
    assert max(pauses) == 5
    assert pacer.pause_s("quiet", 100) == 0
    assert pacer.pause_s("loud", 106) == 0


def test_steady_refusals_under_the_rate_are_never_slowed():
    pacer = Pacer()
    assert {pacer.pause_s("steady", count / 400) for count in range(5000)} == {0}
