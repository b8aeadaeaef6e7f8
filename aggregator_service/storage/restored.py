"""The mark by which a site or the bridge learns that its store has been put back from a backup."""

from aggregator_service.storage.store import Store


def mark_restored(store: Store, wait_ms: int) -> None:
    """`wait_ms` is the longest that a lease which the store has forgotten may still run."""
    store.put("restored", "wait_ms", max(wait_ms, restored_wait_ms(store) or 0))


def restored_wait_ms(store: Store) -> int | None:
    """None unless the store is marked."""
    return store.read("restored", int).get("wait_ms")


def clear_restored(store: Store) -> None:
    store.put("restored", "wait_ms", None)
