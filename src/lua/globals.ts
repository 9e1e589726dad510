/** The globals that every script starts with, and the standard names that are reserved although they are removed. */
export const LUA_GLOBALS = `
  _G _ENV _VERSION assert collectgarbage coroutine error getmetatable ipairs math next os pairs pcall print rawequal rawget
  rawlen rawset require select setmetatable string table tonumber tostring type utf8 xpcall
  ago args array base64 csv date each file from_now json now null parallel query raw today transaction
  debug dofile io load loadfile package`
  .trim()
  .split(/\s+/);

/** Built-in globals that a source or a configured global may replace. */
export const REPLACEABLE_GLOBALS = ["raw", "query", "csv", "base64", "file"];
