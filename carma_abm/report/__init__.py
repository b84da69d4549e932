"""Results for people: terminal text, figures, and one self-contained page."""
