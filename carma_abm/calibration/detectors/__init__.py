"""From agencies' files to the road's usual day: `files`, `days`, `series`, `faults`, `trips`, and then `usual_day`."""
