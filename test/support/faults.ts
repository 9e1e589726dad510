// Cuts or silences the connections between Tidelock and a database.

import { once } from "node:events";
import { connect, createServer } from "node:net";
import { SqliteProcess } from "../../dist/engines/sqlite/process.js";
import { atEnd } from "./apps.js";

/** Decides which message, counted over both directions and all connections, is the one that fails. */
export class FaultPlan {
  count = 0;
  hasFired = false;
  private target;

  /** `at` is a message's number, or a test of its text. `mode` is "cut" or "silence". */
  arm(mode, at) {
    [this.count, this.hasFired, this.target] = [0, false, { mode, at }];
  }

  disarm() {
    this.target = undefined;
  }

  /** The fault for this message, if any. */
  next(text, isReply) {
    const { mode, at } = this.target ?? {};
    const isHit = typeof at === "function" ? at(text, isReply) : this.count++ === at;
    if (!isHit) return undefined;
    [this.hasFired, this.target] = [true, undefined];
    return mode;
  }
}

/** A TCP proxy. A silenced connection passes nothing on, not even its closing, as when a network drops packets. */
export async function startProxy(url, plan = new FaultPlan()) {
  const target = new URL(url);
  const links = new Set();
  let isDown = false;
  const server = createServer({ noDelay: true, allowHalfOpen: true }, (near) => {
    if (isDown) return near.destroy();
    const far = connect({ host: target.hostname, port: Number(target.port || 5432), noDelay: true });
    const link = { isSilent: false, cut: () => links.delete(link) && [near.destroy(), far.destroy()] };
    links.add(link);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on("data", (chunk) => {
        if (link.isSilent) return;
        const fault = plan.next(chunk.toString("latin1"), from === far);
        if (fault === "cut") link.cut();
        else if (fault) link.isSilent = true;
        else to.write(chunk);
      });
      from.on("end", () => link.isSilent || to.end());
      from.on("error", () => {}).on("close", () => link.isSilent || link.cut());
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cutAll = () => [...links].map((link) => link.cut());
  atEnd(() => server.close() && cutAll());
  return {
    plan,
    url: Object.assign(new URL(url), { port: String(server.address().port) }).href,
    silenceAll: () => [...links].map((link) => Object.assign(link, { isSilent: true })),
    setDown(value) {
      isDown = value;
      if (isDown) cutAll();
    },
  };
}

const sqlitePlans = new Map();
const { request } = SqliteProcess.prototype;

/** SQLite's connection is the channel to a child process, so its faults are injected there. */
function interceptSqlite(file, plan) {
  sqlitePlans.set(file, plan);
  SqliteProcess.prototype.request = function (...args) {
    const { child } = this;
    const own = sqlitePlans.get(child.spawnargs.at(-2));
    if (own && this.warm && !child.isIntercepted) {
      const { send, emit } = child;
      const passes = (message, isReply) => {
        const fault = own.next(message.text ?? "", isReply);
        if (fault) child.kill(fault === "cut" ? "SIGKILL" : "SIGSTOP");
        return !fault;
      };
      child.isIntercepted = true;
      child.send = (message) => passes(message, false) && send.call(child, message);
      child.emit = (event, ...rest) =>
        (event !== "message" || passes(rest[0], true)) && emit.call(child, event, ...rest);
    }
    return request.apply(this, args);
  };
  return { plan, url: file };
}

/** The location to give Tidelock for a database, so that the plan's faults hit its connections. */
export const withFaults = (engine, url, plan = new FaultPlan()) =>
  engine === "sqlite" ? interceptSqlite(url, plan) : startProxy(url, plan);

/** Matches the reply to the first statement that contains this text. */
export function replyTo(statement) {
  let wasSent = false;
  return (text, isReply) => {
    wasSent ||= !isReply && text.includes(statement);
    return wasSent && isReply;
  };
}
