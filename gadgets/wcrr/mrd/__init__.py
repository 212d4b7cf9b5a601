"""ISMRMRD in and out: messages, files, header, geometry."""
