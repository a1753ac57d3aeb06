"""What was measured in a real network, and what the model says that those sensors should have read."""
