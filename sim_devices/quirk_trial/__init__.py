"""The trial of chargers that misbehave: a seeded car park behind a meter, judged by its true currents."""
