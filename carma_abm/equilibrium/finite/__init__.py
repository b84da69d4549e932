"""The equilibrium of N commuters, each of whom best responds to the odds that the other N - 1 give them."""
