"""Mathematics that needs no scenario: the units of a plant, and the arithmetic of periodic reservations."""
