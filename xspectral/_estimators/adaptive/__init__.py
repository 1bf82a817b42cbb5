"""What the default fit does with uneven records: spikes, jumps and local scales."""
