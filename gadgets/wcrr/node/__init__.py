"""The doors onto the chain: sessions, server, Gadgetron's external entry, replay client."""
