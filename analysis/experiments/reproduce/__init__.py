"""The paper's experiments, and the report that sets our numbers beside its own."""
