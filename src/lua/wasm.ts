// Instantiates wasmoon's Lua build without its runtime, and snapshots and restores its memory.

import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

type Call = (...args: number[]) => number;

/** The part of Lua's C API, and of its runtime, that Tidelock uses. Pointers are offsets into `memory`. */
export type LuaApi = Record<
  | "__wasm_call_ctors"
  | "emscripten_stack_init"
  | "emscripten_stack_get_base"
  | "emscripten_stack_get_end"
  | "stackSave"
  | "stackRestore"
  | "setThrew"
  | "malloc"
  | "free"
  | "luaL_newstate"
  | "luaL_loadbufferx"
  | "luaL_checkstack"
  | "lua_callk"
  | "lua_pcallk"
  | "lua_createtable"
  | "lua_getmetatable"
  | "lua_setmetatable"
  | "lua_getstack"
  | "lua_gettop"
  | "lua_settop"
  | "lua_isinteger"
  | "lua_newuserdatauv"
  | "lua_next"
  | "lua_pushboolean"
  | "lua_pushcclosure"
  | "lua_pushlightuserdata"
  | "lua_pushlstring"
  | "lua_pushnil"
  | "lua_pushnumber"
  | "lua_pushvalue"
  | "lua_rawget"
  | "lua_rawgetp"
  | "lua_rawsetp"
  | "lua_rawset"
  | "lua_rotate"
  | "lua_setfield"
  | "lua_toboolean"
  | "lua_tolstring"
  | "lua_tonumberx"
  | "lua_topointer"
  | "lua_type"
  | `luaopen_${"base" | "coroutine" | "table" | "string" | "math" | "utf8" | "debug"}`,
  Call
> & {
  memory: WebAssembly.Memory;
  __indirect_function_table: WebAssembly.Table;
  lua_pushinteger(state: number, value: bigint): void;
  lua_tointegerx(state: number, index: number, isNumber: number): bigint;
  lua_rawseti(state: number, index: number, key: bigint): void;
};

export const REGISTRY = -1_001_000;
export const LuaType = { nil: 0, boolean: 1, null: 2, number: 3, string: 4, table: 5, function: 6 } as const;

const PAGE = 65_536;
const BUILT_IN_PAGES = 256;
const MIN_PAGES = 32;

/** Represents a C `longjmp` while it unwinds through JavaScript. Host functions must not catch it. */
const LONG_JUMP = Symbol("longjmp");

/** Pages for a Lua heap of this size, on top of the megabyte of C stack and the static data. */
const pagesFor = (memoryMb: number) => Math.max(MIN_PAGES, memoryMb * 16 + 17);

export function compileLua(memoryMb: number): Promise<WebAssembly.Module> {
  const binary = readFileSync(createRequire(import.meta.url).resolve("wasmoon/dist/glue.wasm"));
  const pages = pagesFor(memoryMb);
  if (pages < BUILT_IN_PAGES) {
    // The limit only refuses growth, so a limit below the build's initial 16 MB needs a smaller initial size.
    const at = binary.indexOf(Uint8Array.of(0x01, 0x01, 0x80, 0x02, 0x80, 0x80, 0x02));
    if (at < 0) throw new Error("This wasmoon build has an unknown memory section.");
    binary.set([(pages & 0x7f) | 0x80, pages >> 7], at + 2);
  }
  return WebAssembly.compile(binary);
}

/** A module that only re-exports one import, which is how a JavaScript function gets into a wasm table. */
function adapterFor(arity: number): WebAssembly.Module {
  const i32 = 0x7f;
  const signature = [1, 0x60, arity, ...Array<number>(arity).fill(i32), 1, i32];
  const [moduleName, field] = [0x65, 0x66];
  const imports = [2, 7, 1, 1, moduleName, 1, field, 0, 0];
  const exports = [7, 5, 1, 1, field, 0, 0];
  const header = [0, 0x61, 0x73, 0x6d, 1, 0, 0, 0];
  return new WebAssembly.Module(
    Uint8Array.from([...header, 1, signature.length, ...signature, ...imports, ...exports]),
  );
}

const ADAPTERS = { function: adapterFor(1), continuation: adapterFor(3) };

/** One sandboxed WebAssembly instance of Lua. Every import that could reach a file or a process traps. */
export class Machine {
  readonly lua: LuaApi;
  /** Views of the memory. Growth replaces them, so never keep one across a call into Lua. */
  bytes: Buffer;
  view: DataView;
  /** Room for the out-parameters of C calls. */
  readonly scratch: number;
  private readonly stackEnd: number;
  private readonly heapStart: number;
  private readonly heapEndAddress: number;
  private readonly firstSize: number;
  private readonly maxPages: number;

  constructor(module: WebAssembly.Module, memoryMb: number) {
    this.maxPages = pagesFor(memoryMb);
    this.lua = new WebAssembly.Instance(module, this.imports(module)).exports as LuaApi;
    this.bytes = Buffer.from(this.lua.memory.buffer);
    this.view = new DataView(this.lua.memory.buffer);
    this.firstSize = this.bytes.length;
    this.lua.emscripten_stack_init();
    this.stackEnd = this.lua.emscripten_stack_get_end();
    this.heapStart = this.lua.emscripten_stack_get_base();
    this.heapEndAddress = this.startHeap();
    this.scratch = this.lua.malloc(256);
  }

  get hasGrown(): boolean {
    return this.bytes.length > this.firstSize;
  }

  /** Whether the current VM has outgrown the instance's initial memory. */
  get isLarge(): boolean {
    return this.heapEnd > this.firstSize;
  }

  private imports(module: WebAssembly.Module): WebAssembly.Imports {
    const provided: Record<string, (...args: number[]) => unknown> = {
      invoke_vii: (index = 0, first = 0, second = 0) => {
        const stack = this.lua.stackSave();
        try {
          this.callee(index)(first, second);
        } catch (thrown) {
          if (thrown !== LONG_JUMP) throw thrown;
          this.lua.stackRestore(stack);
          this.lua.setThrew(1, 0);
        }
      },
      _emscripten_throw_longjmp: () => {
        throw LONG_JUMP;
      },
      emscripten_resize_heap: (size = 0) => Number(this.growTo(size >>> 0)),
      // Lua seeds its string hashes from the clock: a fixed one gives the same `pairs` order in every process.
      emscripten_date_now: () => 0,
      _emscripten_get_now_is_monotonic: () => 1,
      environ_sizes_get: (count = 0, size = 0) => {
        this.view.setUint32(count, 0, true);
        this.view.setUint32(size, 0, true);
        return 0;
      },
      environ_get: () => 0,
    };
    const imports: Record<string, WebAssembly.ModuleImports> = {};
    for (const { module: space, name } of WebAssembly.Module.imports(module)) {
      const trap = () => {
        throw new Error(`Lua reached for ${name}, which the sandbox does not have.`);
      };
      imports[space] = { ...imports[space], [name]: provided[name] ?? trap };
    }
    return imports;
  }

  private readonly callees: Call[] = [];

  private callee(index: number): Call {
    this.callees[index] ??= this.lua.__indirect_function_table.get(index) as Call;
    return this.callees[index];
  }

  private growTo(size: number): boolean {
    const [have, need] = [this.bytes.length / PAGE, Math.ceil(size / PAGE)];
    if (need <= have) return true;
    if (need > this.maxPages) return false;
    this.lua.memory.grow(Math.min(this.maxPages, Math.max(need, Math.ceil(have * 1.5))) - have);
    this.bytes = Buffer.from(this.lua.memory.buffer);
    this.view = new DataView(this.lua.memory.buffer);
    return true;
  }

  /**
   * Finds the address of `sbrk`'s pointer, which is not exported: it is the word that changes when the heap is set up.
   */
  private startHeap(): number {
    const holders: number[] = [];
    for (let at = 0; at < this.stackEnd; at += 4)
      if (this.view.getUint32(at, true) === this.heapStart) holders.push(at);
    this.lua.__wasm_call_ctors();
    const moved = holders.find((at) => this.view.getUint32(at, true) > this.heapStart);
    if (moved === undefined) throw new Error("This wasmoon build keeps the end of its heap in an unknown place.");
    return moved;
  }

  private get heapEnd(): number {
    return this.view.getUint32(this.heapEndAddress, true);
  }

  /**
   * Adds a function to the table, so that C can call it. Addresses are the same in every instance, so snapshots can
   * move between workers.
   */
  addFunction(implementation: Call, sort: keyof typeof ADAPTERS = "function"): number {
    const table = this.lua.__indirect_function_table;
    const address = table.grow(1);
    table.set(address, new WebAssembly.Instance(ADAPTERS[sort], { e: { f: implementation } }).exports.f);
    return address;
  }

  get imageSize(): number {
    return this.stackEnd + this.heapEnd - this.heapStart;
  }

  /** Copies the whole VM: its static data and used heap. Between steps the C stack is empty. */
  snapshot(image: Uint8Array = new Uint8Array(this.imageSize)): Uint8Array {
    image.set(this.bytes.subarray(0, this.stackEnd));
    image.set(this.bytes.subarray(this.heapStart, this.heapEnd), this.stackEnd);
    return image;
  }

  restore(image: Uint8Array): void {
    const dirtyEnd = this.heapEnd;
    const end = this.heapStart + image.length - this.stackEnd;
    if (!this.growTo(end)) throw new Error("The image is larger than the memory limit.");
    this.bytes.set(image.subarray(0, this.stackEnd));
    this.bytes.set(image.subarray(this.stackEnd), this.heapStart);
    if (dirtyEnd > end) this.bytes.fill(0, end, dirtyEnd);
  }
}
