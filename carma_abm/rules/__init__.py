"""The rules of one day, shared by the mean field (fractions of the population) and the engine (heads)."""
