"""The sockets, encryption and receipts that clients and the service share."""
