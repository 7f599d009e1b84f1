"""vNext's components: their shapes and life, and their translation into workflows. No I/O."""
