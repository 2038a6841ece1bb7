"""What the coordinators keep in etcd, and how they elect a leader through it."""
