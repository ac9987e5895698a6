"""The yearly reliability metrics of any schedule of candidates."""
