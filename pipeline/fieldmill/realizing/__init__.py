"""From a Spec and a recipe to values: the engine's targets, and the stages after the crop."""
