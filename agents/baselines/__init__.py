"""The standard methods of online prediction, one short file each."""
