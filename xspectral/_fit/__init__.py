"""The default fit: one loop, and the parts of the model that it moves."""
