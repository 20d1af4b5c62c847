"""What more labels would bring: forecasts, plans, and each method's errors on the labels so far."""
