"""What a solve reports besides x: why it stopped, which methods ran, and the residual's history."""
