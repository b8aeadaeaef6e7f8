# A real package, so that a stray `tests` from an installed library cannot take its place.
