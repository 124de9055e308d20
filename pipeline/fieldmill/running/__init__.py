"""`run`: the driver, the workers' tasks, and the tree that joins their results."""
