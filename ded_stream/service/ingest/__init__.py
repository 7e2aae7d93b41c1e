"""The ingest role: packets in, and windows of counts out."""
