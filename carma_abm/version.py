"""The release, and the version of the stored formats (scenarios, policies, results and sweeps)."""

__version__ = "0.5.0"
FORMAT = 3
