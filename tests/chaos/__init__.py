"""Real processes under faults, and a checker that holds what happened to the promises."""
