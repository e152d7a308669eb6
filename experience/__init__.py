"""Where transitions come from: policies, live envs and logs."""
