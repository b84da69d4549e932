"""The rules and nouns of the game. The solvers (shares of the population) and the engine (heads) both read them."""
