"""Values to bytes and back. No sockets."""
