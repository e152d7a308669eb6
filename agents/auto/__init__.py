"""`AutoKernelTD`: a fit of `KernelLSTD`'s kind, kept up to date by a recursion."""
