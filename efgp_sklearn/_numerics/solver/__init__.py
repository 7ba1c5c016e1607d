"""What every solver shares: the interface, its algebra, and the dense solver."""
