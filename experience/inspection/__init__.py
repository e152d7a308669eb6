"""Find out what an env really does, and adjust it for a while without leaving a trace."""
