"""One class for each option of a config group. Each checks its own keys and builds its own part."""
