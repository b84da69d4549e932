"""The one path of `run`, `solve`, a sweep's point, the Mesa model and the dashboard: prepare, answer, sum up."""
