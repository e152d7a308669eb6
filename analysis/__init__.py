"""The run loop, errors, callbacks, theory, sweeps and figures."""
