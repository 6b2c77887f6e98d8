"""One reader for each form in which stacks come."""
