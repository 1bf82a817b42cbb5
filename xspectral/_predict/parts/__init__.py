"""Parts of a kriged record: its bands of frequency, and its components."""
