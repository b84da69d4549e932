"""Checks that need no karma solver: no control and the optimal toll in continuous time, and the first best."""
