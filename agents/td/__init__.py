"""Online kernel TD: the three evaluators, their update rule, averages and schedules."""

import lazy_loader

# Pickles from the first release look for the evaluators here.
__getattr__ = lazy_loader.attach(
    __name__, submod_attrs={"evaluators": ["KernelTD", "ProjectedKernelTD", "SkipKernelTD"]}
)[0]
