"""Compiling, threads, tasks, memory, devices, extras and files. It holds no mathematics."""
