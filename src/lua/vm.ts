// A sandboxed Lua VM: loads the prelude, provides the host functions, and runs one step at a time.

import { readFileSync } from "node:fs";
import { CallError } from "../base/errors.js";
import { once } from "../base/memo.js";
import { StepClock } from "./clock.js";
import { HELPERS } from "./helpers.js";
import type { OutputBuffer } from "./output.js";
import type { Step, StepResult, VmLimits, VmRequest } from "./protocol.js";
import { type CopyLimits, pullValue } from "./pull.js";
import { Marker, pushText, pushValues } from "./push.js";
import { ResultColumns } from "./result-columns.js";
import { Machine, REGISTRY } from "./wasm.js";
import { encode } from "./wire.js";

const LIBRARIES = ["base", "coroutine", "table", "string", "math", "utf8", "debug"] as const;
const PRELUDE = ["errors", "waiting", "calls", "callbacks", "helpers", "globals", "main"];
const STEP_FUNCTION = 4;
const MAX_WARNINGS = 10;
const LARGE_INPUT_BYTES = 2 ** 20;
const MAX_BYTES_OUT = 32 * 2 ** 20;

// Offsets in Lua 5.4's `lua_Debug` and `CallInfo` on 32 bits, and the opcodes of a call and a tail call.
const [FRAME_AT, SAVED_PC_AT, RESULTS_AT, STATUS_AT, IS_C_FUNCTION] = [104, 16, 32, 34, 2];
const CALL_OPCODES = [68, 69];

const sourceOf = (name: string) => readFileSync(new URL(`prelude/${name}.lua`, import.meta.url));
const querySource = once(() => sourceOf("query").toString());

type HostFunction = (state: number) => number;

/** A Lua VM with the prelude loaded. It runs steps, and knows no caller and no backend. */
export class Vm {
  readonly machine: Machine;
  private readonly state: number;
  private readonly clean: Uint8Array;
  private input: Uint8Array = new Uint8Array();
  private result: StepResult = {};
  private requests: VmRequest[] = [];
  private copyLimits: CopyLimits;
  private clock = new StepClock();
  private left: number[] = [];
  private readonly warnings = new Set<string>();

  constructor(
    module: WebAssembly.Module,
    private readonly limits: VmLimits,
    private readonly output: OutputBuffer,
  ) {
    this.machine = new Machine(module, limits.memoryMb);
    this.copyLimits = this.fullAllowance();
    this.state = this.machine.lua.luaL_newstate();
    this.loadPrelude();
    this.clean = this.machine.snapshot();
  }

  reset(): void {
    this.machine.restore(this.clean);
  }

  step(step: Step): StepResult {
    const { lua } = this.machine;
    this.input = step.input;
    this.result = {};
    this.requests = [];
    this.left = [];
    this.warnings.clear();
    this.copyLimits = { notes: [], ...this.fullAllowance() };
    this.clock = new StepClock(step.clock);
    lua.lua_rawgetp(this.state, REGISTRY, STEP_FUNCTION);
    lua.lua_pushboolean(this.state, Number(step.first === true));
    // The prelude catches what a script raises, so only a full heap gets this far.
    if (lua.lua_pcallk(this.state, 1, 0, 0, 0, 0) !== 0) {
      this.result = { failure: { code: "memory_limit", message: "" } };
      lua.lua_settop(this.state, 0);
    }
    const clock = this.clock.use;
    if (clock) this.result.clock = clock;
    if (this.left.length) this.result.left = this.left;
    if (this.warnings.size) this.result.warnings = [...this.warnings];
    return this.result;
  }

  private fullAllowance(): CopyLimits {
    return { bytes: Math.min(MAX_BYTES_OUT, this.limits.memoryMb * 2 ** 21), depth: this.limits.depth };
  }

  private loadPrelude(): void {
    const { machine, state } = this;
    const { lua } = machine;
    const setField = (name: string) => {
      pushText(machine, state, name);
      lua.lua_rotate(state, -2, 1);
      lua.lua_rawset(state, 1);
    };
    lua.lua_createtable(state, 0, 0);
    for (const name of LIBRARIES) {
      lua[`luaopen_${name}`](state);
      setField(name);
      lua.lua_settop(state, 1);
    }
    for (const [name, implementation] of Object.entries(this.hostFunctions())) {
      lua.lua_pushcclosure(state, machine.addFunction(implementation), 0);
      setField(name);
    }
    for (const [name, marker] of Object.entries(Marker)) {
      lua.lua_createtable(state, 0, 0);
      lua.lua_pushvalue(state, -1);
      lua.lua_rawsetp(state, REGISTRY, marker);
      setField(`${name}_marker`);
    }
    lua.lua_pushlightuserdata(state, 0);
    setField("null");
    for (const name of PRELUDE) this.runChunk(sourceOf(name));
    lua.lua_rawsetp(state, REGISTRY, STEP_FUNCTION);
    lua.lua_settop(state, 0);
  }

  /** Runs a part of the prelude with the table of host functions, and leaves what it returns on the stack. */
  private runChunk(source: Buffer): void {
    const { machine, state } = this;
    const { lua } = machine;
    const start = lua.malloc(source.length);
    machine.bytes.set(source, start);
    machine.bytes.write("=tidelock\0", machine.scratch);
    lua.lua_settop(state, 1);
    let status = lua.luaL_loadbufferx(state, start, source.length, machine.scratch, 0);
    lua.free(start);
    if (status === 0) {
      lua.lua_pushvalue(state, 1);
      status = lua.lua_pcallk(state, 1, 1, 0, 0, 0);
    }
    if (status !== 0) throw new Error(`The Lua prelude failed: ${this.pull(state, 2, "error")}`);
  }

  private pull(state: number, index: number, label: string, copyLimits = this.fullAllowance()): unknown {
    return pullValue(this.machine, state, index, copyLimits, label);
  }

  /** Wraps a host function so that a `CallError` reaches Lua as `nil, code, message`. */
  private refusing(implementation: HostFunction): HostFunction {
    return (state) => {
      try {
        return implementation(state);
      } catch (error) {
        if (!(error instanceof CallError)) throw error;
        this.machine.lua.lua_settop(state, 0);
        this.machine.lua.lua_pushnil(state);
        pushText(this.machine, state, error.code);
        pushText(this.machine, state, error.message);
        return 3;
      }
    };
  }

  private hostFunctions(): Record<string, HostFunction> {
    const { machine } = this;
    const { lua } = machine;
    const helpers = Object.entries(HELPERS).map(([name, helper]): [string, HostFunction] => [
      name,
      this.refusing((state) => {
        const args = Array.from({ length: lua.lua_gettop(state) }, (_, index) => this.pull(state, index + 1, "value"));
        pushValues(machine, state, encode([helper(...args)], this.limits));
        return 1;
      }),
    ]);
    return {
      ...Object.fromEntries(helpers),
      ...this.frameFunctions(),
      input: (state) => {
        pushValues(machine, state, this.input);
        return 1;
      },
      is_input_large: (state) => {
        lua.lua_pushboolean(state, Number(this.input.length > LARGE_INPUT_BYTES));
        return 1;
      },
      request: this.refusing((state) => {
        const part = (index: number) => this.pull(state, index, "input", this.copyLimits);
        // One past the limit is enough for the host to stop the script.
        const isFlood = this.requests.length > this.limits.calls;
        if (!isFlood) this.requests.push([part(1), part(2), part(3), part(4)]);
        lua.lua_pushinteger(state, BigInt(this.requests.length));
        return 1;
      }),
      leave: (state) => {
        if (this.left.length < this.limits.calls) this.left.push(lua.lua_tonumberx(state, 1, 0));
        return 0;
      },
      query_source: (state) => {
        pushText(machine, state, querySource());
        return 1;
      },
      warn: (state) => {
        if (this.warnings.size < MAX_WARNINGS) this.warnings.add(String(this.pull(state, 1, "value")));
        return 0;
      },
      suspend: () => {
        this.result = { requests: this.requests };
        if (this.copyLimits.notes?.length) this.result.notes = this.copyLimits.notes;
        return 0;
      },
      succeed: this.refusing((state) => {
        const columns = new ResultColumns();
        this.result = { value: this.pull(state, 1, "result", { columns, ...this.fullAllowance() }) };
        for (const warning of columns.warnings()) this.warnings.add(warning);
        return 0;
      }),
      fail: (state) => {
        const [code, message, line, origin] = [1, 2, 3, 4].map((index) => this.pull(state, index, "error"));
        this.result = { failure: { code, message, line, origin } };
        return 0;
      },
      print: (state) => {
        const start = lua.lua_tolstring(state, 1, machine.scratch);
        this.output.append(machine.bytes.subarray(start, start + machine.view.getUint32(machine.scratch, true)));
        return 0;
      },
      now: (state) => {
        lua.lua_pushnumber(state, this.clock.read());
        return 1;
      },
    };
  }

  private frameFunctions(): Record<string, HostFunction> {
    const { machine } = this;
    const { lua } = machine;
    const returnAll = machine.addFunction((state = 0) => lua.lua_gettop(state), "continuation");
    const forward = machine.addFunction((state = 0) => {
      lua.lua_pushvalue(state, REGISTRY - 1);
      lua.lua_rotate(state, 1, 1);
      lua.lua_callk(state, lua.lua_gettop(state) - 1, -1, 0, returnAll);
      return lua.lua_gettop(state);
    });
    return {
      // Wraps a Lua function in a C one. A tail call to it then keeps the caller's frame, and so its line.
      framed: (state) => {
        lua.lua_pushcclosure(state, forward, 1);
        return 1;
      },
      // How many results the calling Lua function must return. A `for` loop takes four.
      results_wanted: (state) => {
        lua.lua_getstack(state, 1, machine.scratch);
        const frame = machine.view.getUint32(machine.scratch + FRAME_AT, true);
        lua.lua_pushnumber(state, machine.view.getInt16(frame + RESULTS_AT, true));
        return 1;
      },
      // Whether the call being made at a stack level spreads the results of another call, as `f(g())` does.
      spreads: (state) => {
        let spreads = false;
        if (lua.lua_getstack(state, lua.lua_tonumberx(state, 1, 0), machine.scratch)) {
          const { view } = machine;
          const frame = view.getUint32(machine.scratch + FRAME_AT, true);
          if (!(view.getUint16(frame + STATUS_AT, true) & IS_C_FUNCTION)) {
            const instruction = view.getUint32(view.getUint32(frame + SAVED_PC_AT, true) - 4, true);
            spreads = CALL_OPCODES.includes(instruction & 0x7f) && ((instruction >>> 16) & 0xff) === 0;
          }
        }
        lua.lua_pushboolean(state, Number(spreads));
        return 1;
      },
    };
  }
}
