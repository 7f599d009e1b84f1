-- For wrk: each instance is started under a key, and then approved by that key.
require "report"

local attributes, prefix
local started, first, last, count = {}, 1, 0, 0
local headers = { ["Content-Type"] = "application/json" }

function init(args)
  prefix, attributes = args[1], args[2]
end

function request()
  local base = wrk.path .. "/v1/shop/workflows/order/instances/"
  if first > last then
    count = count + 1
    local body = '{"key":"' .. prefix .. count .. '","attributes":' .. attributes .. "}"
    return wrk.format("POST", base .. "start?sync=true", headers, body)
  end
  local key = started[first]
  started[first], first = nil, first + 1
  local body = '{"attributes":' .. attributes .. "}"
  return wrk.format("PATCH", base .. key .. "/transitions/approve?sync=true", headers, body)
end

function response(status, _, body)
  if status == 200 and body:find('"status":"A"', 1, true) then
    last = last + 1
    started[last] = body:match('"key":"([^"]+)"')
  end
end
