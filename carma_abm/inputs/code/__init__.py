"""Users' own classes: loading them, and what it takes to keep them with results or send them to a worker."""
