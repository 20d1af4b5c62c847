"""Where a run's metrics go: wandb, a CSV file, or nowhere."""
