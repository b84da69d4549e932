"""What karma is measured against: no control, and the optimal toll on the fast lane."""
