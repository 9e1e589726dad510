-- The standard library that scripts get, and Tidelock's helpers.
local host = ...
local borrow, raise, null = host.borrow, host.raise, host.null
local type, tostring, select, rawget, setmetatable = type, tostring, select, rawget, setmetatable
local concat, tointeger, getmetatable = host.table.concat, host.math.tointeger, host.debug.getmetatable
local random, randomseed = host.math.random, host.math.randomseed

string, table, math, utf8 = host.string, host.table, host.math, host.utf8
host.load = load
string.dump, load, loadfile, dofile, warn = nil, nil, nil, nil, nil
host.randomseed = randomseed

-- Lua's own would take the seed from a clock that is frozen here.
function math.randomseed(...)
  if select("#", ...) == 0 then return randomseed(random(0)) end
  return randomseed(...)
end

setmetatable(host.notes_marker, { __mode = "k" })
setmetatable(host.columns_marker, { __mode = "k" })

_G.null = null
host.debug.setmetatable(null, { __name = "null", __metatable = "null", __tostring = function() return "null" end })

function array(list)
  if list ~= nil and type(list) ~= "table" then raise("array takes a table.") end
  return setmetatable(list or {}, host.array_marker)
end

local decode = borrow(host.json_decode)
json = {
  encode = borrow(host.json_encode),
  decode = function(text)
    local value = decode(text)
    if value ~= null then return value end
    return nil
  end,
}

-- The JSON of the `Columns` of a list that came from a query, or of one that holds such a list's records.
function host.columns_of(rows)
  if type(rows) ~= "table" then return nil end
  return host.columns_marker[rows] or host.columns_marker[getmetatable(rawget(rows, 1)) or rows]
end

local function warning_of(answer)
  if answer.warning then host.warn(answer.warning) end
  return answer
end

local encode_csv, decode_csv = borrow(host.csv_encode), borrow(host.csv_decode)
csv = {
  encode = function(rows, options) return warning_of(encode_csv(rows, options, host.columns_of(rows))).text end,
  decode = function(text, options) return warning_of(decode_csv(text, options)).records end,
}
base64 = { encode = borrow(host.base64_encode), decode = borrow(host.base64_decode) }

-- Loaded on first use, since every script starts from a copy of the prelude's memory.
local loaded_query
local standard = {
  string = string, table = table, math = math, type = type, next = next, tonumber = tonumber, tostring = tostring,
  pcall = pcall, error = error, setmetatable = setmetatable,
}

query = host.framed(function(rows, input)
  loaded_query = loaded_query or host.load(host.query_source(), "=tidelock", "t", standard)(host)
  return loaded_query(rows, input)
end)

local function printable(value)
  local metatable = getmetatable(value)
  if type(value) ~= "table" or (metatable and rawget(metatable, "__tostring")) then return tostring(value) end
  local encoded = host.json_encode(value)
  return encoded and encoded[1][1] or tostring(value)
end

function print(...)
  local parts = { ... }
  for index = 1, select("#", ...) do parts[index] = printable(parts[index]) end
  host.print(concat(parts, "\t"))
end

local format_seconds, seconds_of, add = borrow(host.os_date), borrow(host.os_time), borrow(host.date_add)

local function seconds()
  return tointeger(host.now() // 1000)
end

local function instant()
  return format_seconds("%Y-%m-%dT%H:%M:%SZ", seconds())
end

os = {
  time = function(fields) return fields and seconds_of(fields) or seconds() end,
  date = function(format, time) return format_seconds(format or "%c", time or seconds()) end,
  difftime = function(later, earlier) return later - earlier + 0.0 end,
  clock = function() return (host.now() - host.started_at) / 1000 end,
}

date = { add = add, diff = borrow(host.date_diff), trunc = borrow(host.date_trunc), weekday = borrow(host.date_weekday) }
now = instant

function today()
  return format_seconds("%Y-%m-%d", seconds())
end

function from_now(amount, unit)
  return add(instant(), amount, unit)
end

function ago(amount, unit)
  return add(instant(), type(amount) == "number" and -amount or amount, unit)
end
