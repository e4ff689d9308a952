"""The admin's console: one registry of commands, run from a prompt, a pipe or the shell. Internal."""
