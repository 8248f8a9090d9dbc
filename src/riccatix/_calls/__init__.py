"""Where a call starts: from a caller's arguments, through a route, to a result or an error."""
