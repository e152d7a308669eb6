"""The work of the commands: runs that are described by `Settings`."""
