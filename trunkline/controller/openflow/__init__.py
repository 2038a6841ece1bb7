"""OpenFlow 1.3 on the wire. The rest of the controller sees only model types."""
