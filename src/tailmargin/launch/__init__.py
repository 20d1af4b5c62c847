"""Hydra's command line, jobs, restarts and sweeps. Nothing below this folder reads a config dictionary."""
