BACKENDS=[]; Backend=None
