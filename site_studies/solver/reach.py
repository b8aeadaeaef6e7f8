"""How soon a mobile request could be at each site."""

import heapq

from sim_devices.scenarios.scenario import Route


def slots_away(origin: str, routes: dict[str, list[Route]]) -> dict[str, int]:
    """The fewest slots of travel to every site that can be reached, the origin included."""
    away: dict[str, int] = {}
    frontier = [(0, origin)]
    while frontier:
        slots, site = heapq.heappop(frontier)
        if site not in away:
            away[site] = slots
            for route in routes[site]:
                heapq.heappush(frontier, (slots + route.slots, route.to))
    return away
