-- For wrk: ends a run with its figures as JSON.
function done(summary, latency)
  local e = summary.errors
  print(string.format(
    '{"writes": %d, "failed": %d, "seconds": %f, "median_ms": %f, "p99_ms": %f}',
    summary.requests, e.connect + e.read + e.write + e.status + e.timeout, summary.duration / 1e6,
    latency:percentile(50) / 1e3, latency:percentile(99) / 1e3))
end
