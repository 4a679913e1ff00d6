"""What X says of its own noise: how far counts vary, and which cells are spikes."""
