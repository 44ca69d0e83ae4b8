"""What `demo` does, and what it prints."""
