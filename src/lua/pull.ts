// Copies values out of a Lua VM.

import { isUtf8 } from "node:buffer";
import { parseColumns } from "../base/columns.js";
import { CallError } from "../base/errors.js";
import { type Fields, setOwn } from "../base/json.js";
import { compareText, isLuaName } from "../base/names.js";
import { truncate } from "../base/suggest.js";
import { Marker, MET_NON_FINITE } from "./push.js";
import type { ResultColumns } from "./result-columns.js";
import { type LuaApi, LuaType, type Machine, REGISTRY } from "./wasm.js";

/**
 * The remaining limits on values that leave a VM. A value that is small in Lua can be huge when its shared tables are
 * copied.
 */
export interface CopyLimits {
  bytes: number;
  readonly depth: number;
  /** Collects the tables that have `originalLiterals`. */
  readonly notes?: [table: object, note: string][];
  /** Set for a result. Everywhere else keys are sorted, since replays and fingerprints compare their text. */
  readonly columns?: ResultColumns;
}

const BYTES_PER_VALUE = 16;
const SMALL_LIST = 16;

type Key = string | number;

class ValueReader {
  private readonly lua: LuaApi;
  private readonly path: Key[] = [];
  private readonly enclosing: number[] = [];
  /** The literals of the floats such as `2.0` in the last table called `params`, by their index. */
  private wholeFloats: Record<number, string> = {};
  /** The columns that hold such floats, in the list under `tables` that is being read. */
  private floatColumns = new Set<string>();

  constructor(
    private readonly machine: Machine,
    private readonly state: number,
    private readonly copyLimits: CopyLimits,
    private readonly label: string,
  ) {
    this.lua = machine.lua;
  }

  private fail(what: string, advice = "Use only tables, strings, numbers, booleans and null."): never {
    const step = (key: Key) => (typeof key === "string" && isLuaName(key) ? `.${key}` : `[${JSON.stringify(key)}]`);
    const where = truncate(this.label + this.path.map(step).join(""), 300);
    throw new CallError(this.label === "result" ? "invalid_result" : "invalid_input", `${where} ${what}. ${advice}`);
  }

  private spend(bytes: number): void {
    this.copyLimits.bytes -= bytes;
    if (this.copyLimits.bytes >= 0) return;
    const cause = "A table counts in full each time it appears.";
    throw new CallError(
      "too_large",
      `The ${this.label} is too large to leave the script. ${cause} Send fewer rows or fields.`,
    );
  }

  pull(index: number): unknown {
    const { lua, state } = this;
    this.spend(BYTES_PER_VALUE);
    switch (lua.lua_type(state, index)) {
      case LuaType.string:
        return this.text(index);
      case LuaType.number:
        return this.number(index);
      case LuaType.boolean:
        return lua.lua_toboolean(state, index) !== 0;
      case LuaType.table:
        return this.noted(this.table(index), index);
      case LuaType.null:
        return null;
      case LuaType.nil:
      case -1:
        return undefined;
      case LuaType.function:
        return this.fail("is a function");
      default:
        return this.fail("is a coroutine");
    }
  }

  /** Pops the key on top of the stack, and returns its value in one of the weak tables. */
  private note(table: number = Marker.notes): unknown {
    const { lua, state } = this;
    lua.lua_rawgetp(state, REGISTRY, table);
    lua.lua_rotate(state, -2, 1);
    lua.lua_rawget(state, -2);
    const note = this.pull(lua.lua_gettop(state));
    lua.lua_settop(state, -3);
    return note;
  }

  private number(index: number): number | bigint | string {
    const { lua, state } = this;
    const number = lua.lua_tonumberx(state, index, 0);
    if (!Number.isFinite(number)) {
      // If the data itself had such numbers, return them as text instead of failing the whole answer.
      lua.lua_pushinteger(state, MET_NON_FINITE);
      if (this.note()) return String(number);
      this.fail(
        Number.isNaN(number) ? "is NaN" : "is infinite",
        "Look for a division by zero, or a math.huge left over.",
      );
    }
    const isLong = Math.abs(number) > Number.MAX_SAFE_INTEGER && lua.lua_isinteger(state, index);
    return isLong ? lua.lua_tointegerx(state, index, 0) : number;
  }

  private text(index: number): string | { base64: string } {
    const start = this.lua.lua_tolstring(this.state, index, this.machine.scratch);
    const { bytes, view, scratch } = this.machine;
    const end = start + view.getUint32(scratch, true);
    this.spend(end - start);
    const text = bytes.toString("utf8", start, end);
    const isText = !text.includes("\ufffd") || isUtf8(bytes.subarray(start, end));
    return isText ? text : { base64: bytes.toString("base64", start, end) };
  }

  private key(index: number): Key {
    const type = this.lua.lua_type(this.state, index);
    if (type === LuaType.number) {
      const number = this.number(index);
      return typeof number === "number" && Number.isInteger(number) && number > 0 ? number : String(number);
    }
    if (type === LuaType.boolean) return String(this.lua.lua_toboolean(this.state, index) !== 0);
    const text = type === LuaType.string ? this.text(index) : undefined;
    return typeof text === "string" ? text : this.fail("has a key that is neither text nor a number");
  }

  private hasMarker(index: number, marker: number): boolean {
    const { lua, state } = this;
    if (!lua.lua_getmetatable(state, index)) return false;
    lua.lua_rawgetp(state, REGISTRY, marker);
    const marked = lua.lua_topointer(state, -1) === lua.lua_topointer(state, -2);
    lua.lua_settop(state, -3);
    return marked;
  }

  private columnsNote(index: number): unknown {
    return this.lua.lua_getmetatable(this.state, index) ? this.note(Marker.columns) : undefined;
  }

  private sortByColumns(entries: [Key, unknown][], index: number): void {
    const { lua, state } = this;
    if (!this.copyLimits.columns || !lua.lua_getmetatable(state, index)) return;
    const metatable = lua.lua_topointer(state, -1);
    lua.lua_settop(state, -2);
    this.copyLimits.columns.sort(entries, metatable, () => this.columnsNote(index));
  }

  private noted(table: object, index: number): object {
    const { notes } = this.copyLimits;
    if (!notes) return table;
    if (this.path.at(-2) === "tables" && Array.isArray(table)) return this.notedAsTable(table, index);
    this.lua.lua_pushvalue(this.state, index);
    const note = this.note();
    if (typeof note === "string") notes.push([table, note]);
    return table;
  }

  /** What `select` must know of a list's columns, and cannot tell from the values. */
  private notedAsTable(list: unknown[], index: number): object {
    this.lua.lua_pushvalue(this.state, index);
    const { empty = [] } = parseColumns(this.note(Marker.columns)) ?? {};
    const entries = [...empty.map((name) => [name, "null"]), ...[...this.floatColumns].map((name) => [name, "0.0"])];
    this.floatColumns = new Set();
    const note = Object.fromEntries(entries.map(([name, literal]) => [`column ${name}`, literal]));
    if (entries.length) this.copyLimits.notes?.push([list, JSON.stringify(note)]);
    return list;
  }

  private table(index: number): object {
    const { lua, state, enclosing, path } = this;
    const address = lua.lua_topointer(state, index);
    if (enclosing.includes(address)) this.fail("is a cycle: it is a table that holds it", "Copy the fields you need.");
    if (enclosing.length >= this.copyLimits.depth) {
      throw new CallError("too_large", `The ${this.label} is nested more than ${this.copyLimits.depth} levels deep.`);
    }
    enclosing.push(address);
    lua.luaL_checkstack(state, 8, 0);
    const entries: [Key, unknown][] = [];
    let highest = 0;
    lua.lua_pushnil(state);
    const keyAt = lua.lua_gettop(state);
    while (lua.lua_next(state, index)) {
      const key = this.key(keyAt);
      highest = typeof key === "number" ? Math.max(highest, key) : Infinity;
      path.push(key);
      if (key === "params") this.wholeFloats = {};
      const value = this.pull(keyAt + 1);
      if (path.at(-2) === "params" && Number.isSafeInteger(value) && !lua.lua_isinteger(state, keyAt + 1))
        this.wholeFloats[Number(key) - 1] = `${value}.0`;
      if (path.at(-4) === "tables" && Number.isSafeInteger(value) && !lua.lua_isinteger(state, keyAt + 1))
        this.floatColumns.add(String(key));
      entries.push([key, value]);
      path.pop();
      lua.lua_settop(state, keyAt);
    }
    enclosing.pop();
    if (entries.length === 0) {
      if (this.hasMarker(index, Marker.callable)) this.fail("is a callable, not its result", "Call it: name({ ... }).");
      return this.hasMarker(index, Marker.object) || this.columnsNote(index) ? this.record(entries, index) : [];
    }
    // A table keyed by sparse ids is a map, and not a list full of holes.
    const isDense = highest <= Math.max(SMALL_LIST, entries.length * 2);
    const isList = isDense || (highest < Infinity && this.hasMarker(index, Marker.array));
    return isList ? this.list(entries, highest) : this.record(entries, index);
  }

  private list(entries: [Key, unknown][], length: number): unknown[] {
    this.spend((length - entries.length) * BYTES_PER_VALUE);
    const list = new Array<unknown>(length).fill(null);
    for (const [key, value] of entries) list[Number(key) - 1] = value;
    return list;
  }

  private record(entries: [Key, unknown][], index: number): Fields {
    const record: Fields = {};
    entries.sort((a, b) => compareText(String(a[0]), String(b[0])));
    this.sortByColumns(entries, index);
    for (const [key, value] of entries) {
      if (Object.hasOwn(record, key)) this.fail(`has the key ${key} both as text and not`, "Use one spelling.");
      setOwn(record, String(key), value);
    }
    // JavaScript has one kind of number, but in a query `n / 2.0` differs from `n / 2`.
    if (typeof record.sql === "string" && Array.isArray(record.params) && Object.keys(this.wholeFloats).length)
      this.copyLimits.notes?.push([record.params, JSON.stringify(this.wholeFloats)]);
    return record;
  }
}

/** Copies the value at a stack index out of Lua. It uses raw access, so none of the script's code runs. */
export function pullValue(
  machine: Machine,
  state: number,
  index: number,
  copyLimits: CopyLimits,
  label: string,
): unknown {
  return new ValueReader(machine, state, copyLimits, label).pull(index);
}
