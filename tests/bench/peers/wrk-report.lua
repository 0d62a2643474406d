-- Ends wrk's output with exact counts: replies, bytes and errors.
function done(summary)
  local errors = 0
  for _, count in pairs(summary.errors) do errors = errors + count end
  print(string.format("%d %d %d", summary.requests, summary.bytes, errors))
end
