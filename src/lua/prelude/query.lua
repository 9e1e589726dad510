-- `query`, which is loaded on first use. It describes the rows to the host, and runs the code that `compile.ts` gives.
local host = ...
local null, raise, borrow, load = host.null, host.raise, host.borrow, host.load
local type, next, tonumber, tostring, pcall, error = type, next, tonumber, tostring, pcall, error
local find, sub, match, gmatch, upper, format = string.find, string.sub, string.match, string.gmatch, string.upper, string.format
local sort, move, min, math_type, tointeger = table.sort, table.move, math.min, math.type, math.tointeger
local getmetatable, setmetatable = host.debug.getmetatable, setmetatable
local sortable_time, fold_case, truncate, encode =
  borrow(host.sortable_time), borrow(host.fold_case), borrow(host.date_trunc), borrow(host.json_encode)

local SAMPLED_ROWS, SAMPLED_ITEMS, MAX_DEPTH = 20, 5, 100
local DATE = "^%d%d%d%d%-%d%d%-%d%d"
local NONE = {}

local H = {
  null = null, NAN = 0 / 0, NONE = NONE, tostring = tostring, setmetatable = setmetatable, getmetatable = getmetatable,
}

function H.or_nil(value)
  if value ~= null then return value end
end

function H.as_number(value)
  return type(value) == "string" and find(value, "^%s*[%d.+-][%d.eE+-]*%s*$") and tonumber(value)
end

-- An empty cell of a CSV file counts as nil.
function H.to_number(value, name)
  if value == nil or type(value) == "number" then return value end
  if value == "" then return nil end
  return H.as_number(value) or raise("`" .. name .. "` is used as a number, and holds " .. sub(encode(value), 1, 60) .. ".")
end

function H.to_time(value)
  if value == "" then return nil end
  if type(value) ~= "string" or not find(value, DATE) then return value end
  if #value == 10 then return value .. "T00:00:00.000000" end
  local seconds = match(value, "^(..........T..:..:..)Z$")
  return seconds and seconds .. ".000000" or sortable_time(value)
end

local PERIOD_LENGTHS = { day = 10, month = 7, year = 4 }

function H.to_period(value, period, name)
  if value == nil or value == null or value == "" then return nil end
  if type(value) ~= "string" or not find(value, DATE) then
    raise("`" .. name .. "` has no " .. period .. ": it holds " .. sub(encode(value), 1, 60) .. ", which is no ISO date.")
  end
  if period == "week" then return sub(truncate(value, "week"), 1, 10) end
  local is_utc = #value == 10 or sub(value, -1) == "Z"
  return sub(is_utc and value or sortable_time(value), 1, PERIOD_LENGTHS[period])
end

-- A float holds 15 digits for sure, and the rest of a sum is rounding error. Its negative terms add up to `-negatives`.
function H.rounded(sum, negatives)
  if math_type(sum) == "integer" then return sum end
  local exponent = tonumber(match(format("%e", sum + 2 * negatives), "e(.*)"))
  if exponent and exponent <= 14 and exponent > -80 then sum = tonumber(format("%." .. 14 - exponent .. "f", sum)) end
  return tointeger(sum) or sum
end

-- A number or a boolean also matches its text, as it does in a text column.
function H.set_of(values)
  local set = {}
  for index = 1, #values do
    local value = values[index]
    set[value], set[tostring(value)] = true, true
    if type(value) == "string" and tostring(tonumber(value)) == value and value ~= "nil" then set[tonumber(value)] = true end
  end
  return set
end

local ONLY_NUMBERS = { __index = function(_, value) return type(value) == "string" and error("not a number") end }

function H.numbers_in(values)
  local set = {}
  for index = 1, #values do set[tonumber(values[index]) or values[index]] = true end
  return setmetatable(set, ONLY_NUMBERS)
end

function H.is_among(value, values)
  for index = 1, value ~= nil and #values or 0 do
    if encode(value) == encode(values[index]) then return true end
  end
  return false
end

function H.has(list, value)
  for index = 1, #list do
    if list[index] == value then return true end
  end
  return false
end

local function text_of(value)
  return type(value) == "table" and error("not text") or tostring(value)
end

H.TEXT = {
  contains = function(value, part) return find(text_of(value), part, 1, true) end,
  starts_with = function(value, part) return sub(text_of(value), 1, #part) == part end,
  ends_with = function(value, part) return part == "" or sub(text_of(value), -#part) == part end,
  icontains = function(value, part)
    value = text_of(value)
    return find(find(value, "[\128-\255]") and fold_case(value) or upper(value), part, 1, true)
  end,
}

function H.one(record)
  if record == nil or record == null then return NONE end
  return type(record) == "table" and record[1] == nil and { record } or error("not a record")
end

function H.many(list)
  if list == nil or list == null then return NONE end
  return type(list) == "table" and (list[1] ~= nil or next(list) == nil) and list or error("not a list")
end

function H.any(rows, test)
  for index = 1, #rows do
    if test(rows[index]) then return true end
  end
  return false
end

function H.copied(record)
  local copy = {}
  for key, value in next, record do copy[key] = value end
  return setmetatable(copy, getmetatable(record))
end

function H.sliced(rows, offset, limit)
  return move(rows, offset + 1, limit and min(#rows, offset + limit) or #rows, 1, {})
end

-- Each term is a key function, whether it descends, and whether nils come first. Ties keep their order.
function H.sorted(rows, terms)
  local order, columns = {}, {}
  for index = 1, #rows do order[index] = index end
  for at = 1, #terms do
    local keys, key_of = {}, terms[at][1]
    for index = 1, #rows do
      local key = key_of(rows[index])
      keys[index] = key ~= null and key or false
    end
    columns[at] = keys
  end
  sort(order, function(left, right)
    for at = 1, #terms do
      local a, b = columns[at][left], columns[at][right]
      if a ~= b then
        if not a or not b then return (not a) == terms[at][3] end
        if terms[at][2] then return b < a end
        return a < b
      end
    end
    return left < right
  end)
  for index = 1, #order do order[index] = rows[order[index]] end
  return order
end

local VALUE_LISTS = { ["in"] = true, one_of = true, not_in = true }

-- Counts how often the input names each word. Only those fields are looked into, so a cycle in the rows is harmless.
local function count_words(input, counts, depth)
  if type(input) == "string" then
    if find(input, "^[%s+-]") or find(input, "[,.:]") then counts[input] = (counts[input] or 0) + 1 end
    for word in gmatch(input, "[^,.:%s+-][^,.:]*") do counts[word] = (counts[word] or 0) + 1 end
  elseif type(input) == "table" and depth < MAX_DEPTH then
    for key, value in next, input do
      count_words(key, counts, depth)
      if not VALUE_LISTS[key] then count_words(value, counts, depth + 1) end
    end
  end
  return counts
end

-- Adds a value to `seen`, which `schema.ts` describes.
local function observe(seen, value, counts, max_items, is_wanted)
  local kind = type(value)
  if value == null then
    kind = "null"
  elseif kind == "string" then
    kind = value == "" and "blank" or find(value, DATE) and "date" or H.as_number(value) and "numeral" or "text"
  elseif kind == "table" and is_wanted then
    if value[1] ~= nil or next(value) == nil then
      seen.items = seen.items or {}
      for index = 1, min(#value, max_items) do observe(seen.items, value[index], counts, max_items, true) end
      return
    end
    seen.fields = seen.fields or {}
    for name, member in next, value do
      if type(name) == "string" then
        local inner, count = seen.fields[name] or {}, counts[name] or 0
        seen.fields[name] = inner
        counts[name] = count - 1
        observe(inner, member, counts, max_items, count > 0)
        counts[name] = count
      end
    end
    return
  elseif kind ~= "number" and kind ~= "boolean" then
    kind = "other"
  end
  seen[kind] = true
end

local function before(a, b)
  if type(a) ~= type(b) then return type(a) < type(b) end
  return type(a) == "number" and a < b or type(a) ~= "number" and tostring(a) < tostring(b)
end

-- The values of a map, in the order of their keys. A list is returned as it is.
local function values_of(rows)
  local keys, length, is_list = {}, #rows, true
  for key in next, rows do
    keys[#keys + 1] = key
    is_list = is_list and math_type(key) == "integer" and key >= 1 and key <= length
  end
  if is_list and #keys == length then return rows end
  sort(keys, before)
  for index = 1, #keys do keys[index] = rows[keys[index]] end
  return keys
end

local function run(rows, input, counts, is_complete)
  local seen = {}
  for index = 1, is_complete and #rows or SAMPLED_ROWS do
    observe(seen, rows[index], counts, is_complete and math.maxinteger or SAMPLED_ITEMS, true)
  end
  local planned, code, message = host.compile_query(input, seen, is_complete, host.columns_of(rows))
  if not planned then error(host.new_err(code, message)) end
  local plan = planned[1][1]
  local chunk = load(plan.source, "=tidelock", "t", NONE) or raise("The input of query is nested too deeply.")
  local result = chunk(plan.constants, H)(rows)
  for index = 1, #plan.warnings do host.warn(plan.warnings[index]) end
  return result
end

return function(rows, input)
  if type(rows) ~= "table" or host.is_callable(rows) then
    error(host.new_err("invalid_input", "query takes a list of records, then its input: query(rows, { filter = { ... } })"))
  end
  local counts = count_words(input, {}, 0)
  -- Looking at every row costs more than most queries, so a long list is first taken to be like its start.
  if #rows <= SAMPLED_ROWS or next(rows) ~= 1 or next(rows, #rows) ~= nil then rows = values_of(rows) end
  if #rows > SAMPLED_ROWS then
    local ok, result = pcall(run, rows, input, counts, false)
    if ok then return result end
  end
  return run(values_of(rows), input, counts, true)
end
