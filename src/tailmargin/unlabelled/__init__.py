"""What can be done with a pool of unlabelled rows: learning from it, and choosing which of its rows to label."""
