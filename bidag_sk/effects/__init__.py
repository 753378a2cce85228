"""The size of an effect: the graphs say what to adjust for, and the rows say how much."""
