"""The graph network, the two update rules, the loss and the weight files."""
