"""Channel estimation from pilots, helped by the data."""
