"""Other makers' hardware as Gridhop devices. A bridge sees a site only through the protocol."""
