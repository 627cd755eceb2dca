"""Picture files, and the files that masks and blur kernels come in."""
