"""Making realizations honour wells, soft data and other observations."""
