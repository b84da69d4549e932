"""Many scenarios at once: sweeps, and the search for a better redistribution rule."""
