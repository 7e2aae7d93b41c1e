"""Where counts are held while they build up."""
