"""The physics, and the plain values that cross every boundary. No files, sockets or clocks."""
