"""Which runs to make of any candidates: the race, and the study. The engine decides how."""
