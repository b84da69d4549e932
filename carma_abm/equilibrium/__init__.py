"""Equilibria: the best response and the certificate, and the solvers that use them."""
