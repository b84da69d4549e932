"""The infinite population: its stationary Nash equilibrium, and the certificate for it."""
