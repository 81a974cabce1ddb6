"""The name of every file in a session's folder, or in one that `analyze` or `fit` writes."""

# What was run
MANIFEST = "session.json"
PROTOCOL = "protocol.toml"
RIG = "rig.toml"
THRESHOLDS = "thresholds.toml"
SENSORS = "sensors.fif"

# What happened. Each resume adds a numbered recording and account of pulses.
RECORDING = "recording.xdf"
PULSES = "pulses.jsonl"
EVENTS = "events.tsv"
LOG = "log.tsv"
TRUTH = "truth.json"

# What was found
AVERAGES = "average-ave.fif"
CONTRAST_AVERAGES = "contrasts-ave.fif"
TIME_BIN_AVERAGES = "minutes-ave.fif"
NOISE_COVARIANCE = "noise-cov.fif"
HEAD_PATH = "head.pos"
RESULTS = "results.json"
REPORT = "report.html"
SOURCES = "sources"  # a folder, in which each method names its own files
HEAD = f"{SOURCES}/head.json"
REFILTERED_COVARIANCE = SOURCES + "/noise-{}-cov.fif"  # with its filters
PEAKS = f"{SOURCES}/peaks.tsv"
PARADIGMS = {
    table: f"{table}.tsv" for table in ("behaviour", "pairs", "recovery", "steady_state", "bands", "clusters")
}
TIME_FREQUENCY = "time_frequency.tsv"
COMPARISONS = {
    table: f"{table}.tsv"
    for table in ("pooled_sources", "components", "interactions", "minutes", "habituation")
}
