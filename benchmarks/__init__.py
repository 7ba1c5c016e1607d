"""Speed and memory, with the achieved error beside each time."""
