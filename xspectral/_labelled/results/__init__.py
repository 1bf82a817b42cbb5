"""Step 3: what a fit is asked for, labelled and in units."""
