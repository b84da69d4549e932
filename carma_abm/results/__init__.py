"""From equilibria and simulated days to numbers with error bars, tables, and the results folder."""
