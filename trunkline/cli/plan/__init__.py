"""``trunkline plan``: runs policies on a topology file, or on a snapshot of the live network."""
