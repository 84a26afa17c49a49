"""The tutorial on the Reek field."""
