"""What would make held-out scores too good: copies, groups, time order, leaks and stray labels."""
