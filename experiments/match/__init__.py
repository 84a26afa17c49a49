"""The command that matches a deck, a MODFLOW model or any program to observations."""
