"""What a method, a factor and a stepper are. The other folders implement these."""
