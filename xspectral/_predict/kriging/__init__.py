"""Universal kriging of values, slopes and block means."""
