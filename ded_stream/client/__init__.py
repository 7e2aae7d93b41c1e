"""What rigs and subscribers use to reach the service."""
