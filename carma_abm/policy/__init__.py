"""Policies: tables of who departs when and bids what, and how they are stored and carried over."""
