"""The one reader of tables, for surveys and detectors alike. `sheet` finds the columns, and `selection` the rows."""
