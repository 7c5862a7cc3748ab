"""Which runs to make: their starts, the race, and what follows it. The engine decides how."""
