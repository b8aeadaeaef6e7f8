"""Physical models of cars, meters and wiring, independent of how a site estimates them."""
