"""What `import rigctl` offers. The command line takes the same paths, in `launch` and `analysing`."""
