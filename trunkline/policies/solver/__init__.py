"""The numerics of the `balanced` policy: weighted splits, their bound, and flow placement."""
