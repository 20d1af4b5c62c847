"""Where examples come from: the named sets, and a user's files, folders and lists. Which of them a run draws."""
