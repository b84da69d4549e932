"""The release, and the version of the stored formats (scenarios, policies, results and sweeps)."""

__version__ = "0.4.0"
FORMAT = 2
