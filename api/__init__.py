"""Policy evaluation with kernel temporal-difference learning.

Start with `evaluate`, which runs an evaluator such as `KernelTD` or `KernelLSTD` on an env or a
log. Importing the package registers its Gymnasium envs, such as ``KernelMRP-v0``.
"""

# The public names are listed in __init__.pyi and load on first use, so that importing the package
# costs neither numba nor matplotlib.

import lazy_loader

from kerneltd.envs.registry import register_envs
from kerneltd.moved import answer_for_moved_modules

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

register_envs()
answer_for_moved_modules()
