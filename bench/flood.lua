-- For wrk: post $BODY, and end with a line of replies, faults and microseconds.
wrk.method = "POST"
wrk.body = os.getenv("BODY")

local expected = os.getenv("EXPECTED")
local threads = {}
wrong = 0

function setup(thread)
  table.insert(threads, thread)
end

function response(status, headers, body)
  if status ~= 200 or not body:find(expected, 1, true) then
    wrong = wrong + 1
  end
end

function done(summary)
  local errors = summary.errors
  local faults = errors.connect + errors.read + errors.write + errors.timeout
  for _, thread in ipairs(threads) do
    faults = faults + thread:get("wrong")
  end
  print(string.format("%d %d %d", summary.requests, faults, summary.duration))
end
