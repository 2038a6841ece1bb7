"""Trunkline: several OpenFlow domains as one network that uses every trunk."""
