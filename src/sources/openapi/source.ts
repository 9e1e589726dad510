import { ConfigError } from "../../base/errors.js";
import type { Logger } from "../../base/logger.js";
import type { Callables, Source } from "../../catalog/callable.js";
import { anyVisible } from "../../catalog/catalog.js";
import { ShapeReader } from "../../catalog/shape.js";
import { Connecting } from "../connecting.js";
import { needsApproval, Policy } from "../policy.js";
import { type Api, OperationCallable } from "./callable.js";
import type { OpenApiSourceConfig } from "./config.js";
import { operationsOf } from "./operations.js";
import { isUrl, loadSpec, serverUrl } from "./spec.js";

const PROBE_MS = 5000;

async function load(source: string, config: OpenApiSourceConfig, policy: Policy, signal: AbortSignal) {
  const document = await loadSpec(config.openapi, signal);
  const baseUrl = config.baseUrl ?? serverUrl(document, config.openapi);
  if (!baseUrl)
    throw new ConfigError(`sources.${source}: the document names no server. Set \`baseUrl\` (or --base-url).`);
  const pageName = (pointer: string) =>
    /^#\/(?:components\/schemas|definitions)\/([^/]+)$/
      .exec(pointer)?.[1]
      ?.replace(/^/, `${source}.`)
      .replace(/%20|[ ,]/g, "_");
  const api: Api = { source, baseUrl, config, shapes: new ShapeReader(document, pageName) };
  const entries = operationsOf(document).map((operation) => {
    const callable = new OperationCallable(api, operation);
    const names = [
      operation.name,
      callable.path,
      operation.name.replace(/^.*\./, ""),
      ...(operation.id ? [operation.id] : []),
    ];
    return { callable, names, kind: callable.kind };
  });
  if (entries.length === 0) throw new ConfigError(`sources.${source}: the document has no operations under \`paths\`.`);
  const faults = policy.strayPatterns(entries);
  if (config.fixed && !entries.some((entry) => entry.callable.takesFixedInputs)) {
    faults.push(`sources.${source}.fixed: no operation takes ${Object.keys(config.fixed).join(" and ")}.`);
  }
  if (faults.length) throw new ConfigError(faults.join("\n"));
  const callables = new Map<string, OperationCallable>();
  for (const entry of entries) {
    const { callable } = entry;
    callable.rule = (callable.takesFixedInputs || policy.isIncluded(entry)) && policy.ruleFor(entry);
    callable.needsApproval = needsApproval(config.approve, entry);
    if (callable.rule) callables.set(callable.path, callable);
  }
  return { baseUrl, callables: callables as Callables };
}

/** A file is read at the start, so that a fault in it stops the start. A URL is fetched in the background. */
export async function createOpenApiSource(name: string, config: OpenApiSourceConfig, logger: Logger): Promise<Source> {
  const policy = new Policy(name, config);
  const closing = new AbortController();
  const local = isUrl(config.openapi) ? undefined : await load(name, config, policy, closing.signal);
  const loading = new Connecting(name, logger, async () => local ?? load(name, config, policy, closing.signal));
  void loading.start();
  return {
    name,
    description: config.description,
    isOpenTo(caller) {
      const loaded = local ?? loading.current;
      return loaded ? anyVisible(loaded.callables, caller) : policy.couldAllow(caller);
    },
    callables(caller) {
      if (!policy.couldAllow(caller)) return new Map();
      const loaded = local ?? loading.get();
      return loaded instanceof Promise ? loaded.then((each) => each.callables) : loaded.callables;
    },
    async probe() {
      const { baseUrl } = await loading.get();
      // Any answer will do: the base of an API is often not a page.
      await fetch(baseUrl, { method: "HEAD", redirect: "manual", signal: AbortSignal.timeout(PROBE_MS) });
    },
    async close() {
      loading.abandon();
      closing.abort();
    },
  };
}
