"""What solving and simulating give: an `Outcome`, its measures, and the comparison of two."""
