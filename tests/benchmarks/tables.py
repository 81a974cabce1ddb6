def print_table(heading, rows):
    """As Markdown, for docs/benchmarks.md."""
    for row in (heading, ["---"] * len(heading), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
