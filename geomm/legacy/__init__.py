"""What only the formats of earlier releases need."""
