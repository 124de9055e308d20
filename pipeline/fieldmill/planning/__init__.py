"""From a Spec to a Plan: the recipe, its certificate, the chunks and tasks, and the memory."""
