-- The `err` values that calls return, and the line of the script that anything went wrong on.
local host = ...
local getinfo, setmetatable, tostring, type, rawget, error = host.debug.getinfo, setmetatable, tostring, type, rawget, error
local match, gsub, tointeger = host.string.match, host.string.gsub, host.math.tointeger

local CLASSES = {
  invalid_input = "invalid", unknown_field = "invalid", invalid_filter = "invalid", invalid_sort = "invalid",
  too_large = "limit", memory_limit = "limit",
}
local DEEPEST_SEARCH = 60

-- Maps each err to the number of the host's own copy, or to false. The script cannot reach it, so it cannot forge one.
local origins = setmetatable({}, { __mode = "k" })

local Err = {
  __metatable = "err",
  __tostring = function(err) return tostring(rawget(err, "message")) end,
  __concat = function(left, right) return tostring(left) .. tostring(right) end,
}

local running = host.coroutine.running

local function script_line(thread)
  for level = 1, DEEPEST_SEARCH do
    local frame = getinfo(thread or running(), level, "Sl")
    if not frame then return nil end
    if frame.source == "=script" then return frame.currentline end
  end
end

-- Errors from a wrapped standard function name this prelude. Replace that with the script's line, as plain Lua would
-- give.
function host.relocate(fault, thread)
  local message = type(fault) == "string" and match(fault, "^tidelock:%d+: (.*)$")
  if not message then return fault end
  local line = script_line(thread)
  return line and "script:" .. line .. ": " .. message or message
end

function host.adopt_err(err, origin)
  err.line = script_line()
  err.errors = err.errors or { { code = err.code, message = err.message, fields = {} } }
  origins[err] = origin
  return setmetatable(err, Err)
end

function host.new_err(code, message)
  return host.adopt_err({ class = CLASSES[code] or "script", code = code, message = message }, false)
end

function host.raise(message)
  error(host.new_err("runtime_error", message))
end

function host.origin_of(value)
  return origins[value]
end

function host.is_err(value)
  return origins[value] ~= nil
end

local function describe(value)
  if type(value) ~= "table" then
    return value == nil and "error() was called with no message" or tostring(value)
  end
  local message = rawget(value, "message")
  if type(message) == "string" then return message end
  local metatable = host.debug.getmetatable(value)
  if metatable and rawget(metatable, "__tostring") then return tostring(value) end
  local encoded = host.json_encode(value)
  return encoded and encoded[1][1] or "The script raised a table."
end

local OUT_OF_MEMORY = { ["not enough memory"] = true, ["resulting string too large"] = true }

-- Converts any raised value to an err. As a message handler it still sees the stack of the error.
function host.to_err(value)
  if origins[value] ~= nil then return value end
  local message = gsub(describe(value), "^tidelock:%d+: ", "")
  local line, rest = match(message, "^script:(%d+): (.*)$")
  message = rest or message
  local err = host.new_err(OUT_OF_MEMORY[message] and "memory_limit" or "runtime_error", message)
  err.line = line and tointeger(line + 0) or err.line
  return err
end

-- Wraps a pure host function so that its failure is raised as an error.
function host.borrow(helper)
  return function(...)
    local values, code, message = helper(...)
    if not values then error(host.new_err(code == "too_large" and code or "runtime_error", message)) end
    return values[1][1]
  end
end
