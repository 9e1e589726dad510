// Decodes values from the wire format straight into a Lua VM.

import { type LuaApi, type Machine, REGISTRY } from "./wasm.js";
import { NEW_KEY, Tag } from "./wire.js";

/**
 * Registry keys of the metatables that mark a table's kind, and of two weak tables: `notes` holds `originalLiterals`,
 * and `columns` holds the `Columns` of a list and of the metatable that its records share.
 */
export const Marker = { object: 1, array: 2, callable: 3, notes: 5, columns: 6 } as const;
/** The key in `notes` that is set once the host has handed the script a NaN or an infinity. */
export const MET_NON_FINITE = 1n;

class ValueWriter {
  private readonly lua: LuaApi;
  private keys: number[] = [];

  constructor(
    private readonly machine: Machine,
    private readonly state: number,
    public at: number,
    private readonly objectMarker: number,
  ) {
    this.lua = machine.lua;
  }

  /** Key numbers restart with each top-level value. */
  pushWhole(): void {
    this.keys = [];
    this.push();
  }

  private uint32(): number {
    this.at += 4;
    return this.machine.view.getUint32(this.at - 4, true);
  }

  private push(metatable = this.objectMarker): void {
    const { lua, state } = this;
    const { view } = this.machine;
    const tag = view.getUint8(this.at++);
    if (tag === Tag.text) this.text();
    else if (tag === Tag.int32) lua.lua_pushinteger(state, BigInt(this.uint32() | 0));
    else if (tag === Tag.record) this.record(metatable);
    else if (tag === Tag.list) this.list();
    else if (tag === Tag.noted) this.noted();
    else if (tag === Tag.rows) this.rows();
    else if (tag === Tag.float || tag === Tag.int64) {
      if (tag === Tag.float) this.float(view.getFloat64(this.at, true));
      else lua.lua_pushinteger(state, view.getBigInt64(this.at, true));
      this.at += 8;
    } else if (tag === Tag.null) lua.lua_pushlightuserdata(state, 0);
    else lua.lua_pushboolean(state, Number(tag === Tag.true));
  }

  private text(): void {
    const length = this.uint32();
    this.lua.lua_pushlstring(this.state, this.at, length);
    this.at += length;
  }

  private float(number: number): void {
    const { lua, state } = this;
    lua.lua_pushnumber(state, number);
    if (Number.isFinite(number)) return;
    lua.lua_rawgetp(state, REGISTRY, Marker.notes);
    lua.lua_pushboolean(state, 1);
    lua.lua_rawseti(state, -2, MET_NON_FINITE);
    lua.lua_settop(state, -2);
  }

  private noted(): void {
    const { lua, state } = this;
    lua.luaL_checkstack(state, 6, 0);
    this.text();
    this.push();
    lua.lua_rawgetp(state, REGISTRY, Marker.notes);
    lua.lua_pushvalue(state, -2);
    lua.lua_pushvalue(state, -4);
    lua.lua_rawset(state, -3);
    // Replace the note on the stack with the table.
    lua.lua_rotate(state, -3, -1);
    lua.lua_settop(state, -3);
  }

  private rows(): void {
    const { lua, state } = this;
    lua.luaL_checkstack(state, 8, 0);
    this.text();
    const columns = lua.lua_gettop(state);
    lua.lua_createtable(state, 0, 0);
    this.at++;
    this.list(columns + 1);
    lua.lua_rawgetp(state, REGISTRY, Marker.columns);
    for (const key of [columns + 1, columns + 2]) {
      lua.lua_pushvalue(state, key);
      lua.lua_pushvalue(state, columns);
      lua.lua_rawset(state, -3);
    }
    // Leave only the list on the stack.
    lua.lua_rotate(state, columns, 2);
    lua.lua_settop(state, columns);
  }

  /** `metatable` is the stack index of the one for its records. */
  private list(metatable?: number): void {
    const { lua, state } = this;
    const length = this.uint32();
    lua.luaL_checkstack(state, 4, 0);
    lua.lua_createtable(state, length, 0);
    for (let index = 1; index <= length; index++) {
      this.push(metatable);
      lua.lua_rawseti(state, -2, BigInt(index));
    }
  }

  private record(metatable: number): void {
    const { lua, state, keys } = this;
    const count = this.uint32();
    lua.luaL_checkstack(state, 4, 0);
    lua.lua_createtable(state, 0, count);
    for (let field = 0; field < count; field++) {
      const number = this.uint32();
      const key = number === NEW_KEY ? this.at : (keys[number] ?? 0);
      if (number === NEW_KEY) {
        keys.push(key);
        this.at = key + 4 + this.uint32();
      }
      lua.lua_pushlstring(state, key + 4, this.machine.view.getUint32(key, true));
      this.push();
      lua.lua_rawset(state, -3);
    }
    lua.lua_pushvalue(state, metatable);
    lua.lua_setmetatable(state, -2);
  }
}

/** Pushes one list that holds each of the values encoded in `wire`. */
export function pushValues(machine: Machine, state: number, wire: Uint8Array): void {
  const { lua } = machine;
  // A userdata, so that the copy counts against the memory cap and is freed whatever happens.
  const start = lua.lua_newuserdatauv(state, wire.length, 0);
  machine.bytes.set(wire, start);
  lua.lua_rawgetp(state, REGISTRY, Marker.object);
  const pusher = new ValueWriter(machine, state, start, lua.lua_gettop(state));
  lua.lua_createtable(state, 1, 0);
  for (let index = 1; pusher.at < start + wire.length; index++) {
    pusher.pushWhole();
    lua.lua_rawseti(state, -2, BigInt(index));
  }
}

export function pushText(machine: Machine, state: number, text: string): void {
  const { lua } = machine;
  const length = Buffer.byteLength(text);
  const start = lua.lua_newuserdatauv(state, length, 0);
  machine.bytes.write(text, start);
  lua.lua_pushlstring(state, start, length);
  lua.lua_rotate(state, -2, 1);
  lua.lua_settop(state, -2);
}
