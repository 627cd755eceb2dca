"""The kernels again, for NVIDIA GPUs. They take flat buffers, with sizes and strides as int64."""

from quatnb._cuda import arithmetic  # noqa: F401  (registers its overrides)
