import { type LuaApi, type Machine, REGISTRY } from "./wasm.js";
import { NEW_KEY, Tag } from "./wire.js";

/** Registry keys of the metatables that say what a table is. */
export const Marker = { object: 1, array: 2, callable: 3 } as const;

class Pusher {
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

  /** Keys are numbered anew in each value. */
  pushWhole(): void {
    this.keys = [];
    this.push();
  }

  private uint32(): number {
    this.at += 4;
    return this.machine.view.getUint32(this.at - 4, true);
  }

  private push(): void {
    const { lua, state } = this;
    const { view } = this.machine;
    const tag = view.getUint8(this.at++);
    if (tag === Tag.text) {
      const length = this.uint32();
      lua.lua_pushlstring(state, this.at, length);
      this.at += length;
    } else if (tag === Tag.int32) lua.lua_pushinteger(state, BigInt(this.uint32() | 0));
    else if (tag === Tag.record) this.record();
    else if (tag === Tag.list) this.list();
    else if (tag === Tag.float || tag === Tag.int64) {
      if (tag === Tag.float) lua.lua_pushnumber(state, view.getFloat64(this.at, true));
      else lua.lua_pushinteger(state, view.getBigInt64(this.at, true));
      this.at += 8;
    } else if (tag === Tag.null) lua.lua_pushlightuserdata(state, 0);
    else lua.lua_pushboolean(state, Number(tag === Tag.true));
  }

  private list(): void {
    const { lua, state } = this;
    const length = this.uint32();
    lua.luaL_checkstack(state, 4, 0);
    lua.lua_createtable(state, length, 0);
    for (let index = 1; index <= length; index++) {
      this.push();
      lua.lua_rawseti(state, -2, BigInt(index));
    }
  }

  private record(): void {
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
    lua.lua_pushvalue(state, this.objectMarker);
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
  const pusher = new Pusher(machine, state, start, lua.lua_gettop(state));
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
