-- For wrk: gets the entities whose ids it is given, in turn.
require "report"

local requests, at = {}, 0

function init(ids)
  for _, id in ipairs(ids) do
    requests[#requests + 1] = wrk.format("GET", wrk.path .. "/entity/" .. id)
  end
end

function request()
  at = at % #requests + 1
  return requests[at]
end
