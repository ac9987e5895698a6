"""Investment planning: which candidates to build, and when."""
