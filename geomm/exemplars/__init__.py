"""Training images: reading them into channels, the built-in ones, and bodies from dimensions."""
