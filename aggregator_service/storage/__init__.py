"""A site's persistent state, and the wall clock that dates it."""
