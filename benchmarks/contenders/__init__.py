"""The ways of controlling the multitrunk network that are measured side by side."""
