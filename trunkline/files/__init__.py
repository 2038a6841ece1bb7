"""The files that users write: configuration, topologies and demands."""
