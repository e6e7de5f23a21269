"""A user's network, data and options, checked and turned into one `Problem`."""
