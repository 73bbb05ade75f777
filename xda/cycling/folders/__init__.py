"""A model that is a program of its own, whose members live in folders and not in memory."""
