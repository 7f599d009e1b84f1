-- For wrk: fires AMEND on each of the given orders in turn.
require "report"

local requests, turn = {}, 0

function init(args)
  for id in args[1]:gmatch("[^,]+") do
    local path = wrk.path .. "/entity/JSON/" .. id .. "/AMEND"
    table.insert(requests, wrk.format("PUT", path, { ["Content-Type"] = "application/json" }, args[2]))
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end
