/** The names that every script starts with, and those kept back because Lua programmers know them. */
export const LUA_GLOBALS = `
  _G _ENV _VERSION assert collectgarbage coroutine error getmetatable ipairs math next os pairs pcall print rawequal rawget
  rawlen rawset require select setmetatable string table tonumber tostring type utf8 xpcall
  ago args array date each from_now json now null parallel raw today transaction
  debug dofile io load loadfile package`
  .trim()
  .split(/\s+/);

/** A source or a global of the configuration may have one of these names, and then takes its place. */
export const YIELDING_GLOBALS = ["raw"];
