"""Protection zones and restoration in the load-point study, from the shared fault response."""
