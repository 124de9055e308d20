"""`run`: the driver, the cluster, and the tree that joins the workers' results."""
