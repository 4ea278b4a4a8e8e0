"""The agent types: each is some parameters and a list of stages."""
