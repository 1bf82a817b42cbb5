"""What a record holds besides one spectrum: spikes, jumps and local scales."""
