"""What holds for every policy, on any scenario."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from aggregator_service.scheduling.policies import POLICIES
from sim_devices.replay.offline import replay
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.schedule import Row
from sim_devices.scenarios.score import BrokenRuleError, score
from tests.support.builders import scenarios

pytestmark = pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)


@given(scenarios())
def test_the_schedule_breaks_no_rule(policy, scenario):
    result = score(scenario, replay(scenario, policy))  # raises on any broken rule
    assert result.loss >= 0
    assert policy.moves != "never" or result.moves == 0


@given(scenarios())
def test_modes_are_useful_and_nobody_waits_beside_spare_power(policy, scenario):
    rows = {(row.slot, row.request): row for row in replay(scenario, policy)}
    states = [Progress(request) for request in scenario.requests]
    for slot in range(scenario.slots):
        for state in states:
            modes_kw, row = state.request.modes_kw, rows.get((slot, state.request.id))
            if row and row.move_to:
                state.move(next(r for r in scenario.routes if (r.origin, r.to) == (row.site, row.move_to)), slot)
            elif row:
                assert all(kw * scenario.slot_hours < state.remaining_kwh for kw in modes_kw if kw < row.kw)
                state.draw(row.kw, scenario.slot_hours)
            elif state.remaining_kwh and state.ready <= slot < scenario.leaves_at(state.request):
                with pytest.raises(BrokenRuleError, match="over its"):
                    earlier = [row for row in rows.values() if row.slot <= slot]
                    score(scenario, [*earlier, Row(slot, state.request.id, state.site, modes_kw[0])])


@given(scenarios(), st.integers(1, 6))
def test_the_future_cannot_change_the_past(policy, scenario, now):
    known = tuple(
        replace(request, departure=None) if (request.departure or 0) >= now else request
        for request in scenario.requests
        if request.arrival < now
    )
    full, blind = (replay(case, policy) for case in (scenario, replace(scenario, requests=known)))
    assert sorted(row for row in full if row.slot < now) == sorted(row for row in blind if row.slot < now)


@given(scenarios())
def test_the_order_in_the_file_does_not_matter(policy, scenario):
    turned = replace(
        scenario, requests=scenario.requests[::-1], sites=scenario.sites[::-1], routes=scenario.routes[::-1]
    )
    assert sorted(replay(scenario, policy)) == sorted(replay(turned, policy))
