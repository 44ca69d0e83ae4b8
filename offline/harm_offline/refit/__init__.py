"""The refit `job`, and the gates that its candidate must pass before it is published."""
