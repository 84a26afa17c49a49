"""A trained model, and the protocol of its generator."""
