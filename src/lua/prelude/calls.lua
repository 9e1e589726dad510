-- Callables. A namespace knows only its own path: the host resolves the rest when it is called.
local host = ...
local ask, raise, framed = host.ask, host.raise, host.framed
local error, type, select, setmetatable, rawequal, tostring = error, type, select, setmetatable, rawequal, tostring

local Callable = host.callable_marker
local paths, children = {}, {}
local NO_CALL = {}
local last_result = NO_CALL

local function callable_at(path)
  local callable = children[path]
  if not callable then
    callable = setmetatable({}, Callable)
    paths[callable], children[path] = path, callable
  end
  return callable
end
host.callable_at = callable_at

function host.is_callable(value)
  return paths[value] ~= nil
end

-- A wrong name is a bug in the script and not a result to handle, so it is raised.
local function answer(result, err)
  if err and err.code == "unknown_callable" then error(err) end
  if err then last_result = NO_CALL else last_result = result end
  return result, err
end

Callable.__metatable = "callable"
Callable.__index = function(namespace, name) return callable_at(paths[namespace] .. "." .. tostring(name)) end
Callable.__newindex = function(namespace) raise("`" .. paths[namespace] .. "` cannot be changed.") end
Callable.__tostring = function(callable) return "callable: " .. paths[callable] end
Callable.__pairs = function(namespace)
  raise("`" .. paths[namespace] .. "` is not a table of data. Call it, or use list-callables to see what it has.")
end
Callable.__len = Callable.__pairs
Callable.__call = framed(function(callable, input, second)
  -- `shop.invoice:read({ ... })` passes the namespace first.
  if paths[input] then input, second = second, nil end
  if type(second) == "table" or (second ~= nil and type(input) ~= "table") then
    return nil, host.new_err("invalid_input", paths[callable] .. " takes one table: put every input in it, by name.")
  end
  return answer(ask("call", paths[callable], input))
end)

for _, name in ipairs({ "transaction", "parallel" }) do
  local helper = _G[name]
  _G[name] = framed(function(first, second)
    local result, err = helper(first, second)
    if err then last_result = NO_CALL else last_result = result end
    return result, err
  end)
end

local CALLER_OF_ASSERT = 3
assert = framed(function(...)
  local count, value, message = select("#", ...), ...
  local from_call = count == 2 and message == nil and rawequal(value, last_result) and host.spreads(CALLER_OF_ASSERT)
  last_result = NO_CALL
  if from_call then return value end
  if value then return ... end
  if count == 0 then error("bad argument #1 to 'assert' (value expected)", CALLER_OF_ASSERT) end
  if count == 1 then message = "assertion failed!" end
  error(message, 0)
end)

raw = framed(function(callable, input)
  local path = paths[callable] or (type(callable) == "string" and callable)
  if not path then raise("raw takes the callable itself, then its input: raw(crm.orders.create, { ... })") end
  return answer(ask("raw", path, input))
end)

function each(callable, input)
  local path = paths[callable] or (type(callable) == "string" and callable)
  if not path then raise("each takes the callable itself, then its input: each(shop.invoice.read, { ... })") end
  local items, index, next_page = {}, 0, true
  local function next_item()
    while index == #items do
      if not next_page then return nil end
      local page, err = ask("page", path, next_page == true and input or nil, next_page)
      if err then error(err) end
      items, index, next_page = page.items, 0, page.next
    end
    index = index + 1
    return items[index]
  end
  if host.results_wanted() ~= 4 then return next_item end
  -- A `for` loop closes its fourth value however it ends, which tells the host about a `break`.
  return next_item, nil, nil, setmetatable({}, { __close = function()
    if next_page and next_page ~= true then host.leave(next_page) end
  end })
end

file = framed(function(name, content, input)
  if type(name) ~= "string" then raise('file takes a name first: file("orders.csv", rows)') end
  local made, err
  if paths[content] then
    made, err = ask("export", paths[content], input, name)
  elseif input == nil then
    made, err = ask("file", name, content, host.columns_of(content))
  else
    raise("file takes a third argument only after a callable. To choose columns, give it csv.encode(rows, { columns = ... }).")
  end
  return made or error(err)
end)

local load, loaded, LOADING = load, {}, {}

function require(name)
  if type(name) ~= "string" then raise("require takes the name of a module.") end
  if loaded[name] == LOADING then raise("The module `" .. name .. "` requires itself.") end
  if loaded[name] == nil then
    local source, err = ask("require", name)
    if err then error(err) end
    local chunk, fault = load(source, "=" .. name .. ".lua", "t")
    if not chunk then error(host.new_err("syntax_error", fault)) end
    loaded[name] = LOADING
    local ok, module = pcall(chunk, name)
    loaded[name] = nil
    if not ok then error(module, 0) end
    loaded[name] = module == nil or module
  end
  return loaded[name]
end
