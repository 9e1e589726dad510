-- Reading an undefined global is an error, so that a typo cannot turn into "no filter".
local host = ...
local getlocal, getinfo, getupvalue = host.debug.getlocal, host.debug.getinfo, host.debug.getupvalue
local next, type, rawset, tostring, find = next, type, rawset, tostring, host.string.find
local did_you_mean = host.borrow(host.did_you_mean)

local declared = {}
local MOST_CANDIDATES = 2000

local NOT_HERE = " Scripts have no files, processes, network or loading of code."
local ADVICE = {
  io = NOT_HERE, debug = NOT_HERE, package = NOT_HERE, load = NOT_HERE, loadstring = NOT_HERE, loadfile = NOT_HERE,
  dofile = NOT_HERE, unpack = " Use table.unpack.", undefined = " Use nil.", None = " Use nil.",
  console = " Use print.", JSON = " Use json.encode and json.decode.",
}

local function names_in_scope(globals, level)
  local names = {}
  local function add(name)
    if type(name) == "string" and #names < MOST_CANDIDATES and find(name, "^%a[%w_]*$") then names[#names + 1] = name end
  end
  local frame = getinfo(level, "f")
  for index = 1, frame and 255 or 0 do
    add((getlocal(level, index)))
    add((getupvalue(frame.func, index)))
  end
  for name in next, globals do add(name) end
  return names
end

setmetatable(_G, {
  __metatable = "globals",
  __newindex = function(globals, name, value)
    declared[name] = true
    rawset(globals, name, value)
  end,
  __index = function(globals, name)
    if declared[name] then return nil end
    name = tostring(name)
    local advice = ADVICE[name] or did_you_mean(name, names_in_scope(globals, 3))
    if advice == "" then advice = " Declare it with `local`, or put text in quotes; list-callables shows what can be called." end
    host.raise("Undefined global `" .. name .. "`." .. advice)
  end,
})

-- A helper that does not exist would otherwise be "attempt to call a nil value".
for _, library in ipairs({ "date", "json", "csv", "base64" }) do
  setmetatable(_G[library], {
    __index = function(members, name)
      local names = {}
      for member in next, members do names[#names + 1] = library .. "." .. member end
      host.table.sort(names)
      host.raise("There is no " .. library .. "." .. tostring(name) .. ". There are " .. host.table.concat(names, " and ") .. ".")
    end,
  })
end
