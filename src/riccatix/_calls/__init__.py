"""Where a call starts: it reads the arguments, runs a task, and returns, warns or raises."""
