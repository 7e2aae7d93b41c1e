"""Ingest, worker and web server, and the sender and subscriber that talk to them."""
