"""The load that the remaining circuits and sources cannot carry after a fault."""
