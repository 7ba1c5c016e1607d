"""An audit of the accuracy promises on seeded random problems, against the exact GP."""
