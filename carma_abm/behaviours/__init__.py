"""How commuters decide: a loaded policy, the built-in learners, and users' own classes."""
