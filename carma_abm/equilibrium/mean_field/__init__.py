"""The infinite population, and its stationary Nash equilibrium."""
