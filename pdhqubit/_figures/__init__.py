"""Figure style, and the panels that experiments and file commands share."""
