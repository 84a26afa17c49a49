"""A field's own grid: corner-point, between horizons, or of a MODFLOW 6 model."""
