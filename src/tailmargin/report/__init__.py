"""Results as tables and plots, and the figures of the paper."""
