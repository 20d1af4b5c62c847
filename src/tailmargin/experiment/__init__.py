"""From typed settings to results, as a plain function."""
