"""The kernels again, for NVIDIA GPUs. They take flat buffers, with sizes and strides as int64."""
