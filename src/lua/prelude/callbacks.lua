-- Lua's `table.sort` and `string.gsub` are C functions, which cannot yield. These versions are used when there is a
-- callback.
local host = ...
local sort, concat, pack, unpack = host.table.sort, host.table.concat, host.table.pack, host.table.unpack
local gsub, find, sub, byte = host.string.gsub, host.string.find, host.string.sub, host.string.byte
local type, error, pcall, xpcall, getmetatable = type, error, pcall, xpcall, host.debug.getmetatable
local framed, relocate, select = host.framed, host.relocate, select

local function relocating(body, ...)
  return xpcall(body, relocate, ...)
end

local function bad_order()
  error("invalid order function for sorting")
end

-- Partitions around the pivot at `high - 1`, and returns the pivot's final index.
local function split(list, low, high, before)
  local pivot = list[high - 1]
  local left, right = low, high - 1
  while true do
    left = left + 1
    while before(list[left], pivot) do
      if left == high - 1 then bad_order() end
      left = left + 1
    end
    right = right - 1
    while before(pivot, list[right]) do
      if right < left then bad_order() end
      right = right - 1
    end
    if right < left then
      list[high - 1], list[left] = list[left], pivot
      return left
    end
    list[left], list[right] = list[right], list[left]
  end
end

-- A median-of-three quicksort that picks the pivots Lua picks, so that equal items end in the same order.
local function quicksort(list, low, high, before, salt)
  while low < high do
    if before(list[high], list[low]) then list[low], list[high] = list[high], list[low] end
    local span = high - low
    if span == 1 then return end
    local middle = (low + high) // 2
    if span >= 100 and salt ~= 0 then middle = low + span // 4 + salt % (span // 4 * 2) end
    if before(list[middle], list[low]) then
      list[middle], list[low] = list[low], list[middle]
    elseif before(list[high], list[middle]) then
      list[middle], list[high] = list[high], list[middle]
    end
    if span == 2 then return end
    list[middle], list[high - 1] = list[high - 1], list[middle]
    local place = split(list, low, high, before)
    local smaller
    if place - low < high - place then
      quicksort(list, low, place - 1, before, salt)
      smaller, low = place - low, place + 1
    else
      quicksort(list, place + 1, high, before, salt)
      smaller, high = high - place, place - 1
    end
    if (high - low) // 128 > smaller then salt = (salt * 48271 + span) % 2147483647 end
  end
end

host.table.sort = framed(function(list, before)
  if type(before) ~= "function" or type(list) ~= "table" then return sort(list, before) end
  quicksort(list, 1, #list, before, 0)
end)

local CARET = 94
-- Join the pieces regularly, since many short strings take more memory than one long one.
local MOST_PIECES = 512

host.string.gsub = framed(function(text, pattern, replace, most)
  if type(replace) == "table" and getmetatable(replace) then
    local lookup = replace
    replace = function(key) return lookup[key] end
  end
  if type(replace) ~= "function" then return gsub(text, pattern, replace, most) end
  -- With a count of 0, Lua's own gsub only validates the arguments.
  text = gsub(text, pattern, "", 0)
  most = most and gsub("", "", "", most) and most + 0 or #text + 1
  local anchored = byte(pattern) == CARET
  local parts, count, copied, from, last_end = {}, 0, 0, 1, -1
  local joined = {}
  while count < most and from <= #text + 1 do
    local found = pack(find(text, pattern, from))
    local first, last = found[1], found[2]
    if not first then break end
    if last == last_end then
      from = from + 1
    else
      local whole = sub(text, first, last)
      local value
      if found.n > 2 then value = replace(unpack(found, 3, found.n)) else value = replace(whole) end
      if value and type(value) ~= "string" and type(value) ~= "number" then
        error("invalid replacement value (a " .. type(value) .. ") in gsub")
      end
      parts[#parts + 1] = sub(text, copied + 1, first - 1)
      parts[#parts + 1] = value or whole
      if #parts >= MOST_PIECES then joined[#joined + 1], parts = concat(parts), {} end
      count, copied, last_end, from = count + 1, last, last, last + 1
    end
    if anchored then break end
  end
  parts[#parts + 1] = sub(text, copied + 1)
  joined[#joined + 1] = concat(parts)
  return concat(joined), count
end)

function _G.pcall(...)
  if select("#", ...) == 0 then error("bad argument #1 to 'pcall' (value expected)", 2) end
  return relocating(...)
end

-- On an error in the handler Lua would call the handler again, until the real message is lost.
host.xpcall = xpcall
function _G.xpcall(body, handler, ...)
  if type(handler) ~= "function" then return xpcall(body, handler) end
  return xpcall(body, function(fault)
    local _, answer = pcall(handler, relocate(fault))
    return answer
  end, ...)
end
