"""What a run stores, with its formats and migrations."""
