"""From equilibria and simulated days to numbers with error bars, verdicts, warnings and tables."""
