"""The worker role: windows of counts in, and frames out."""
