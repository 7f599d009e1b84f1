-- For wrk: each order is created, and approved once its id is known.
require "report"

local order, model
local created, first, last = {}, 1, 0
local headers = { ["Content-Type"] = "application/json", Authorization = wrk.headers.Authorization }

function init(args)
  model, order = args[1], args[2]
end

function request()
  if first > last then
    return wrk.format("POST", wrk.path .. "/entity/JSON/" .. model .. "/1", headers, order)
  end
  local id = created[first]
  created[first], first = nil, first + 1
  return wrk.format("PUT", wrk.path .. "/entity/JSON/" .. id .. "/APPROVE", headers, order)
end

function response(status, _, body)
  if status == 200 and body:sub(1, 1) == "[" then
    last = last + 1
    created[last] = body:match('"entityIds":%["([^"]+)"')
  end
end
