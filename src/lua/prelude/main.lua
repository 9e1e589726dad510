-- The entry point: starts a task or delivers its replies, and reports whether it finished, failed or waits.
local host = ...
local create, resume, status = host.coroutine.create, host.coroutine.resume, host.coroutine.status
local pack, unpack, sort = host.table.pack, host.table.unpack, host.table.sort
local gmatch, match, sub, tointeger = host.string.gmatch, host.string.match, host.string.sub, host.math.tointeger
local error, type, next, rawget, tonumber, setmetatable = error, type, next, rawget, tonumber, setmetatable
local xpcall = host.xpcall
local to_err, is_err, null, globals, load = host.to_err, host.is_err, host.null, _G, host.load

local LONGEST_MESSAGE = 4000
-- A to-be-closed variable disables tail calls, so an error in the script's last line keeps its line number.
local PREFIX = "local _tail <close> = nil; "

local function compile(source)
  local chunk = load(PREFIX .. "return " .. source, "=script", "t")
  if chunk then return chunk end
  local fault
  chunk, fault = load(PREFIX .. source, "=script", "t")
  if chunk then return chunk end
  -- The error for too deep a nesting is raised, so the message handler has already turned it into an err.
  if is_err(fault) then fault = "The script is nested too deeply." end
  local line, message = match(fault, "^script:(%d+): (.*)$")
  local err = host.new_err(fault == "not enough memory" and "memory_limit" or "syntax_error", message or fault)
  err.line = tonumber(line)
  error(err)
end

local function key_in(holder, part)
  local index = tointeger(tonumber(part))
  return index and rawget(holder, part) == nil and index or part
end

-- The table that holds the end of a dotted path, and the key in it.
local function locate(path, make)
  local holder, key
  for part in gmatch(path, "[^.]+") do
    if not holder then
      holder = globals
    else
      if make and rawget(holder, key) == nil then holder[key] = {} end
      holder = rawget(holder, key)
      if make and type(holder) ~= "table" then host.raise("Cannot set `" .. path .. "`: `" .. key .. "` is not a table.") end
      if type(holder) ~= "table" then return {}, part end
    end
    key = key_in(holder, part)
  end
  if not holder then host.raise("The path is empty.") end
  return holder, key
end

local built_in = {}
for _, value in next, globals do built_in[value] = true end

local function collect_functions(holder, prefix, names, seen)
  for key, value in next, holder do
    if type(key) == "string" and not built_in[value] and not seen[value] then
      if type(value) == "function" then names[#names + 1] = prefix .. key end
      if type(value) == "table" then
        seen[value] = true
        collect_functions(value, prefix .. key .. ".", names, seen)
      end
    end
  end
  return names
end

local TASKS = {
  eval = function(task)
    globals.args = task.args == nil and setmetatable({}, host.object_marker) or task.args
    return compile(task.script)()
  end,
  check = function(task) compile(task.script) end,
  get = function(task) return rawget(locate(task.path)) end,
  set = function(task)
    local holder, key = locate(task.path, true)
    holder[key] = task.value
  end,
  call = function(task)
    local body, values = rawget(locate(task.path)), task.args
    if type(body) ~= "function" then host.raise("`" .. task.path .. "` is not a function.") end
    local count = #values
    for index = 1, count do
      if values[index] == null then values[index] = nil end
    end
    return body(unpack(values, 1, count))
  end,
  functions = function()
    local names = collect_functions(globals, "", {}, {})
    sort(names)
    return names
  end,
}

local function fail(fault)
  local err = to_err(fault)
  local code, message, line = rawget(err, "code"), rawget(err, "message"), rawget(err, "line")
  message = type(message) == "string" and sub(message, 1, LONGEST_MESSAGE) or ""
  host.fail(type(code) == "string" and sub(code, 1, 40), message, tointeger(line), host.origin_of(err))
end

local function finish(values)
  local count = values.n
  if not values[1] then return fail(values[2]) end
  while count > 1 and values[count] == nil do count = count - 1 end
  for index = 2, count do
    if is_err(values[index]) then return fail(values[index]) end
  end
  local result, reason = values[2], values[3]
  local is_reason = type(reason) == "string" or (type(reason) == "table" and type(rawget(reason, "message")) == "string")
  if count == 3 and result == nil and is_reason then return fail(reason) end
  if count > 2 then result = setmetatable({ unpack(values, 2, count) }, host.array_marker) end
  local _, code, message = host.succeed(result)
  if code then host.fail(code, message) end
end

local function run(task)
  for _, root in next, task.roots or {} do globals[root] = host.callable_at(root) end
  for _, name in next, task.withheld or {} do
    if rawget(globals, name) ~= nil then globals[name] = nil end
  end
  for name, value in next, task.globals or {} do globals[name] = value end
  host.started_at = task.started_at
  host.randomseed(task.seed)
  finish(pack(xpcall(TASKS[task.kind], to_err, task)))
end

local collectgarbage, live_kb = collectgarbage, 0

-- Pause the collector while a large input is decoded, since all of it is live. To make up for that, collect before the
-- next large input if the heap has doubled.
local function large_input()
  if not collectgarbage("isrunning") then return host.input() end
  if collectgarbage("count") > 2 * live_kb then
    collectgarbage()
    live_kb = collectgarbage("count")
  end
  collectgarbage("stop")
  local values = host.input()
  collectgarbage("restart")
  return values
end

local thread
collectgarbage()
live_kb = collectgarbage("count")

return function(is_first)
  local values = host.is_input_large() and large_input() or host.input()
  local ok, fault
  if is_first then
    host.forget_waiting()
    thread = create(run)
    ok, fault = resume(thread, values[1])
  else
    host.deliver(values)
    ok, fault = resume(thread)
  end
  if not ok then fail(fault) elseif status(thread) == "suspended" then host.suspend() end
end
