"""The browser dashboard, on Mesa's SolaraViz. It needs the `dashboard` extra."""
