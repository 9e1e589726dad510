// The library's entry point: `createApp`, `defineAction` and their types.

import "./base/version.js";

export type { CallEvent, Config } from "./app/config.js";
export { loadConfig } from "./app/config-file.js";
export type { AgentTool, App } from "./app/core.js";
export type { EvalOptions, EvalResult } from "./app/evaluator.js";
export type { RunInfo } from "./app/run-info.js";
export type { DecisionOptions, Runs } from "./app/runs.js";
export type { Session } from "./app/session.js";
export { CallError, ConfigError, type ErrorCode, type ErrorInfo } from "./base/errors.js";
export type { Caller, Identity, Register } from "./catalog/caller.js";
export type { Rule } from "./catalog/rules.js";
export type { Docs } from "./docs/docs.js";
export type { TransactionClient } from "./sources/actions/client.js";
export { type Action, type ActionContext, defineAction } from "./sources/actions/define.js";
export { createApp } from "./tools/create-app.js";
