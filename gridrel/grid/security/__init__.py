"""The N-1 security analysis: each outage before and after corrective action."""
