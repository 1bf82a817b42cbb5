"""Step 1: labelled input and arguments become plain records and numbers."""
