"""From scores to labels that meet a user's bounds and costs, and the trade-offs to choose those from."""
