from tests.support.builders import HOUR_MS, TRIP_MS, SiteDriver, ask, need, report


def test_room_is_given_once_and_comes_back_if_nobody_comes():
    site = SiteDriver(policy="lookahead")
    assert [ask(site, "a"), ask(site, "a"), ask(site, "b")] == [True, True, False]
    assert site.status["reserved"] == 1
    assert ask(site, "b", 2 * TRIP_MS)


def test_arriving_uses_up_the_reservation():
    site = SiteDriver(policy="lookahead")
    ask(site, "a")
    site.say("a", report(), TRIP_MS)
    assert site.status["reserved"] == 0


def test_a_site_that_is_starting_takes_no_reservation():
    assert not ask(SiteDriver(first_start=False, policy="lookahead"), "a")


def test_each_device_is_told_its_finish_its_shortfall_and_why():
    site = SiteDriver(policy="lookahead")
    site.say("a", report(request=need(due_ms=HOUR_MS + 1, modes_w=[4000, 10_000])))
    assert site.grant("a").items() >= {"reason": "impossible", "finish_ms": 2 * HOUR_MS, "shortfall_wh": 10_000}.items()
    site.say("big", report(request=need(modes_w=[11_000])))
    assert site.grant("big").items() >= {"reason": "too_big", "shortfall_wh": 20_000}.items()
    assert "finish_ms" not in site.grant("big")
