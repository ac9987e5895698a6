"""The choice of the load levels at which limits are checked."""
