"""From a request to the conditions on the target grid, and meeting those exactly."""
