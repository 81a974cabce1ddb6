"""What a session keeps on disk as it runs."""
