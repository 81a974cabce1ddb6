"""Plan to devices, on time. It has a process of its own and does nothing else."""
