"""Scores, pictures and the search for the best strength."""
