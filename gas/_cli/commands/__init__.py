"""The commands, one to a module, and finding the model that a command names."""
