"""The scikit-learn classes. They check their parameters and inputs, and leave the work to `auto` and `held_out`."""
