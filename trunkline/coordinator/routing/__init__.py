"""From a policy's plan to the labels in the switches: workers, labelling and rollout."""
