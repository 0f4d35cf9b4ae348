"""What builds the manual: `mkdocs build` calls `hooks`, and `examples` runs the pages' code."""
