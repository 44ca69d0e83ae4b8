"""What the two priors' samplers share: elementary moves, and running chains side by side until they agree."""
