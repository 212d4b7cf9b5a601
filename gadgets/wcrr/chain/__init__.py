"""The gadgets, one per file, and the way from an XML configuration to a chain of them."""
