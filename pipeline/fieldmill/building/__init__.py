"""From a Spec to the engine's objects: the domain, the covariance, the options and the steps."""
