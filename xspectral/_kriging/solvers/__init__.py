"""Simple kriging, from all the points or from local neighbourhoods."""
