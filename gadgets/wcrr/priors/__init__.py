"""The regulariser: plain reference, fast kernel and weights files."""
