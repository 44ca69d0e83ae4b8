"""What protects a server: where it listens, and who may ask it for what."""
