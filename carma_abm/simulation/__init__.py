"""The finite population: N commuters, day by day."""
