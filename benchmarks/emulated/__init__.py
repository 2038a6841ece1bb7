"""Switches that speak OpenFlow 1.3 to a real control plane, but carry no traffic except probes."""
