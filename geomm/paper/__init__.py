"""Chan and Elsheikh's method: encoders, the MMD of patches, and the generators that it trains."""
