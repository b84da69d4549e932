"""From a road's observed travel times to a scenario that gives them back with no control."""
