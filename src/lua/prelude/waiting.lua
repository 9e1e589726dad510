-- How a script waits for the host: it yields a private signal, which every coroutine on the way passes on.
local host = ...
local native = host.coroutine
local create, resume, yield, status, close = native.create, native.resume, native.yield, native.status, native.close
local running, isyieldable = native.running, native.isyieldable
local error, type, xpcall, setmetatable, next, rawequal = error, type, xpcall, setmetatable, next, rawequal
local raise, to_err, is_err, null = host.raise, host.to_err, host.is_err, host.null

local WAIT = {}
local weak = { __mode = "k" }

-- The script's own coroutines: true when suspended by the script, WAIT while waiting for the host.
local own = setmetatable({}, weak)
local in_transaction = setmetatable({}, weak)
local open_transactions = 0
-- Counts the coroutines that were resumed from a context that cannot yield.
local stuck = 0
local batch = {}

function host.deliver(replies)
  batch.replies = replies
  batch = {}
end

function host.forget_waiting()
  batch, open_transactions, stuck = {}, 0, 0
end

local function require_waiting(name)
  if stuck > 0 or not isyieldable() then
    raise("Cannot call " .. name .. " here: Lua cannot wait for a backend inside an error handler, __tostring, "
      .. "__gc or a similar callback. Make the call before or after it.")
  end
end

-- Yields a request to the host. Returns its result, or nil and an err.
local function ask(verb, name, input, extra)
  require_waiting(name)
  local index, code, message = host.request(verb, name, input, extra)
  if not index then return nil, host.new_err(code, message) end
  local mine = batch
  yield(WAIT)
  local reply = mine.replies[index]
  if reply[2] then return nil, host.adopt_err(reply[1], reply[2]) end
  if reply[1] == null then return nil end
  return reply[1]
end
host.ask = ask

local function settle(thread, blocked, ok, ...)
  if ok and rawequal(..., WAIT) then
    own[thread] = WAIT
    yield(WAIT)
    own[thread] = true
    return settle(thread, blocked, resume(thread))
  end
  stuck = stuck - blocked
  if not ok then return false, host.relocate(..., thread) end
  return ok, ...
end

local function resume_own(thread, ...)
  if type(thread) ~= "thread" then return resume(thread) end
  if own[thread] ~= true then return false, "cannot resume non-suspended coroutine" end
  local blocked = isyieldable() and 0 or 1
  stuck = stuck + blocked
  return settle(thread, blocked, resume(thread, ...))
end

local function create_own(body)
  local thread = create(body)
  own[thread] = true
  return thread
end

local function unwrap(thread, ok, ...)
  if ok then return ... end
  local fault = ...
  if status(thread) == "dead" then
    -- An error while closing a variable replaces the first error.
    local closed, last = close(thread)
    if not closed and host.relocate(last) == last then fault = last end
  end
  error(fault, 0)
end

coroutine = {
  create = create_own,
  resume = resume_own,
  wrap = function(body)
    local thread = create_own(body)
    return function(...) return unwrap(thread, resume_own(thread, ...)) end
  end,
  yield = function(...)
    local thread = running()
    if not own[thread] then error("attempt to yield from outside a coroutine", 2) end
    if in_transaction[thread] then error("attempt to yield out of a transaction", 2) end
    return yield(...)
  end,
  status = function(thread)
    local state = status(thread)
    return state == "suspended" and own[thread] ~= true and "normal" or state
  end,
  close = function(thread)
    if type(thread) == "thread" and own[thread] ~= true then error("cannot close a running coroutine", 2) end
    return close(thread)
  end,
  running = function()
    local thread = running()
    return thread, not own[thread]
  end,
  isyieldable = function(thread) return own[thread or running()] ~= nil and isyieldable(thread or running()) end,
}

-- A function has failed when it raises, returns an err, or returns nil and a reason.
local function attempt(body, ...)
  local ok, result, reason = xpcall(body, to_err, ...)
  if not ok or is_err(result) then return nil, to_err(result) end
  if is_err(reason) or (result == nil and reason ~= nil) then return nil, to_err(reason) end
  return result
end

local function is_function(value)
  return type(value) == "function" or host.is_callable(value)
end

function transaction(body)
  if not is_function(body) then raise("transaction takes a function: transaction(function() ... end)") end
  local thread = running()
  local outer = in_transaction[thread]
  require_waiting("transaction")
  open_transactions = open_transactions + 1
  in_transaction[thread] = true
  ask("begin", "transaction")
  local result, err = attempt(body)
  local _, failure = ask(err and "rollback" or "commit", "transaction")
  in_transaction[thread] = outer
  open_transactions = open_transactions - 1
  if err or failure then return nil, err or failure end
  return result, nil
end

function parallel(items, each_item)
  local usage = "parallel takes a list of functions, or a list and one function: parallel(ids, function(id) ... end)"
  if type(items) ~= "table" or (each_item ~= nil and not is_function(each_item)) then raise(usage) end
  local keys = {}
  for index = 1, #items do keys[index] = index end
  for key in next, items do
    if keys[key] ~= key then keys[#keys + 1] = key end
  end
  for index = 1, each_item and 0 or #keys do
    if not is_function(items[keys[index]]) then raise(usage) end
  end
  require_waiting("parallel")

  local results, waiting, enclosing = {}, {}, open_transactions
  local failed_at, failure

  local function branch(index)
    local key = keys[index]
    local result, err
    if each_item then result, err = attempt(each_item, items[key], key) else result, err = attempt(items[key]) end
    if err and (not failed_at or index < failed_at) then failed_at, failure = index, err end
    if result == nil and key == index then result = null end
    results[key] = result
  end

  local function advance(thread, ...)
    local ok, fault = resume(thread, ...)
    -- Savepoints cannot interleave, so a branch runs alone until it leaves its transaction.
    while ok and open_transactions > enclosing and status(thread) == "suspended" do
      yield(WAIT)
      ok, fault = resume(thread)
    end
    if not ok then error(fault, 0) end
    if status(thread) == "suspended" then waiting[#waiting + 1] = thread end
  end

  for index = 1, #keys do
    if failure then break end
    advance(create(branch), index)
  end
  while #waiting > 0 do
    yield(WAIT)
    local threads = waiting
    waiting = {}
    for index = 1, #threads do advance(threads[index]) end
  end
  if failure then return nil, failure end
  return results, nil
end
