"""The file format of saved evaluators."""
